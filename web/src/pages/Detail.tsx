// What the page of every object shares: its heading, its neighbours, its definition, and dropping it.
// Nothing is dropped without a confirmation, and what uses it only after a second one.
import type { ComponentChildren, VNode } from "preact";
import { useState } from "preact/hooks";
import { problemOf, runSql, type Problem } from "../api/client";
import { Sql } from "../editor/language";
import { quoted } from "../editor/words";
import { SECTIONS, capital, entities, type Entity } from "../state/entities";
import { go, link } from "../state/route";
import { refresh, session, useCanChange } from "../state/session";
import { useStore } from "../state/store";
import { toast } from "../state/toasts";
import { Dialog } from "../ui/Dialog";
import { EntityLinks } from "../ui/EntityLink";
import { Badge, Button, Card, Notice, ProblemNotice } from "../ui/parts";

const LOSSES = {
  stream: "Its waiting and remembered rows are deleted.",
  query: "Its state and its remembered results are deleted.",
  table: "Its rows are deleted.",
  sink: "It stops writing. What it has written stays.",
};

function DropDialog({ entity: { kind, name }, onClose }: { entity: Entity; onClose: () => void }): VNode {
  const [problem, setProblem] = useState<Problem | null>(null);
  const [cascade, setCascade] = useState(false);
  const drop = async (): Promise<void> => {
    try {
      await runSql(`DROP ${kind.toUpperCase()} ${quoted(name)}${cascade ? " CASCADE" : ""}`);
    } catch (error) {
      return setProblem(problemOf(error));
    }
    toast("good", `Dropped ${name}`);
    go(link(SECTIONS[kind]));
    await refresh();
  };
  const inUse = problem?.code === "conflict";
  return (
    <Dialog label={`Drop ${kind}`} onClose={onClose}>
      <div class="stack question">
        <h2>
          Drop the {kind} {name}?
        </h2>
        <p class="muted">{LOSSES[kind]} This cannot be undone.</p>
        {problem && <ProblemNotice problem={{ code: problem.code, message: problem.message }} />}
        {inUse && (
          <label>
            <input type="checkbox" checked={cascade} onChange={(event) => setCascade(event.currentTarget.checked)} />{" "}
            Also drop everything that uses it
          </label>
        )}
        <div class="actions">
          <Button onClick={onClose}>Cancel</Button>
          <Button look="danger" disabled={inUse && !cascade} onClick={() => void drop()}>
            Drop
          </Button>
        </div>
      </div>
    </Dialog>
  );
}

export function Trouble({ entity: { tone, label, trouble } }: { entity: Entity }): VNode | null {
  if (!trouble) return null;
  return (
    <Notice tone={tone === "bad" ? "bad" : "warn"} title={label}>
      <p>{capital(trouble)}</p>
    </Notice>
  );
}

interface Props {
  entity: Entity;
  sql: string;
  actions?: ComponentChildren;
  /** It follows the neighbours. */
  note?: ComponentChildren;
  children: ComponentChildren;
}

export function Detail({ entity, sql, actions, note, children }: Props): VNode {
  const [dropping, setDropping] = useState(false);
  const canChange = useCanChange();
  const all = entities(useStore(session).catalog);
  const neighbours = [
    ["From", all.filter(({ id }) => entity.sources.includes(id))],
    ["To", all.filter(({ sources }) => sources.includes(entity.id))],
  ] as const;
  const section = SECTIONS[entity.kind];
  return (
    <div class="stack">
      <header class="heading">
        <a class="parent" href={link(section)}>
          {capital(section)}
        </a>
        <h1>{entity.name}</h1>
        <Badge tone={entity.tone}>{entity.label}</Badge>
        <span class="spacer" />
        <div class="actions">
          {actions}
          {canChange && (
            <Button icon="drop" onClick={() => setDropping(true)}>
              Drop
            </Button>
          )}
        </div>
        <p class="neighbours">
          {neighbours.map(
            ([label, group]) =>
              group.length > 0 && (
                <span key={label}>
                  <span class="muted">{label}</span> <EntityLinks entities={group} />
                </span>
              ),
          )}
          {note}
        </p>
      </header>
      {children}
      <Card title="Definition">
        <Sql text={sql} />
      </Card>
      {dropping && <DropDialog entity={entity} onClose={() => setDropping(false)} />}
    </div>
  );
}
