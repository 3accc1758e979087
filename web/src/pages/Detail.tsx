// What the page of every object shares: its heading, its neighbours, its definition, and dropping it.
// Nothing is dropped without a confirmation.
import type { ComponentChildren, VNode } from "preact";
import { useState } from "preact/hooks";
import { Sql } from "../editor/language";
import { SECTIONS, capital, entities, type Entity } from "../state/entities";
import { link } from "../state/route";
import { session, useCanChange } from "../state/session";
import { useStore } from "../state/store";
import { EntityLinks } from "../ui/EntityLink";
import { Badge, Button, Card, Notice } from "../ui/parts";
import { DropDialog } from "./DropDialog";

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
