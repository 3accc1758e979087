// Asks before an object is dropped, and lists all that must go with it. Nothing that is not on the list is dropped.
import type { VNode } from "preact";
import { useCallback, useEffect, useState } from "preact/hooks";
import { fetchJson, path, problemOf, runSql, type Problem } from "../api/client";
import type { Dependent } from "../api/types";
import { quoted } from "../editor/words";
import { SECTIONS, type Entity } from "../state/entities";
import { go, link } from "../state/route";
import { refresh } from "../state/session";
import { toast } from "../state/toasts";
import { Dialog } from "../ui/Dialog";
import { count, plural } from "../ui/format";
import { Button, Notice, ProblemNotice } from "../ui/parts";

const LOSSES = {
  stream: "Its waiting and remembered rows are deleted.",
  query: "Its state and its remembered results are deleted.",
  table: "Its rows are deleted.",
  sink: "It stops writing. What it has written stays.",
};

function Dependents({ dependents }: { dependents: Dependent[] }): VNode {
  return (
    <>
      <p>This also drops {plural(dependents.length, "object that depends", "objects that depend")} on it:</p>
      <ul class="dependents" aria-label="Also dropped" tabIndex={0}>
        {dependents.map(({ kind, name }) => (
          <li key={`${kind} ${name}`}>
            <span class="muted">{kind}</span> <strong>{name}</strong>
          </li>
        ))}
      </ul>
    </>
  );
}

export function DropDialog({ entity: { kind, name }, onClose }: { entity: Entity; onClose: () => void }): VNode {
  const [dependents, setDependents] = useState<Dependent[] | null>(null);
  const [problem, setProblem] = useState<Problem | null>(null);
  const [hasChanged, setChanged] = useState(false);
  const [isBusy, setBusy] = useState(false);

  const list = useCallback(() => fetchJson<Dependent[]>(path`${SECTIONS[kind]}/${name}/dependents`), [kind, name]);
  useEffect(() => {
    list().then(setDependents, (error: unknown) => setProblem(problemOf(error)));
  }, [list]);

  const drop = async (listed: Dependent[]): Promise<void> => {
    // One request is atomic, and without CASCADE it fails if anything new depends on these.
    const statements = [...listed, { kind, name }].map(
      (each) => `DROP ${each.kind.toUpperCase()} ${quoted(each.name)}`,
    );
    setBusy(true);
    try {
      await runSql(statements.join(";\n"));
    } catch (error) {
      const current = await list().catch(() => listed);
      const differs = JSON.stringify(current) !== JSON.stringify(listed);
      const { code, message } = problemOf(error);
      setDependents(current);
      setChanged(differs);
      setProblem(differs ? null : { code, message });
      setBusy(false);
      return;
    }
    toast("good", listed.length > 0 ? `Dropped ${name} and ${plural(listed.length, "other")}` : `Dropped ${name}`);
    go(link(SECTIONS[kind]));
    await refresh();
  };

  return (
    <Dialog label={`Drop ${kind}`} onClose={onClose}>
      <div class="stack question">
        <h2>
          Drop the {kind} {name}?
        </h2>
        <p class="muted">{LOSSES[kind]} This cannot be undone.</p>
        {problem && <ProblemNotice problem={problem} />}
        {hasChanged && (
          <Notice tone="bad" title="Nothing was dropped">
            <p>What depends on it has changed. Check the list again.</p>
          </Notice>
        )}
        {!dependents && !problem && <p>Looking for what depends on it…</p>}
        {dependents?.length === 0 && <p>Nothing depends on it.</p>}
        {dependents && dependents.length > 0 && <Dependents dependents={dependents} />}
        <div class="actions">
          <Button onClick={onClose}>Cancel</Button>
          <Button look="danger" disabled={!dependents || isBusy} onClick={() => dependents && void drop(dependents)}>
            {dependents?.length ? `Drop all ${count(dependents.length + 1)}` : "Drop"}
          </Button>
        </div>
      </div>
    </Dialog>
  );
}
