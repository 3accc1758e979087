// The panel beside the editor: examples, the names that SQL can use, and drafts. Choosing one only edits the text.
import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { definitions, relations, type Relation } from "../editor/schema";
import { identifier } from "../editor/words";
import { entities } from "../state/entities";
import { session } from "../state/session";
import { useStore } from "../state/store";
import { Icon } from "../ui/Icon";
import { Button, Choice } from "../ui/parts";
import { openInEditor } from "./draft";
import { Drafts } from "./Drafts";
import { EXAMPLES } from "./examples";

const TABS = ["Examples", "Schema", "Drafts"] as const;

function Examples(): VNode {
  const existing = entities(useStore(session).catalog).map(({ name }) => name);
  return (
    <ul class="examples" aria-label="Examples">
      {EXAMPLES.map(({ title, summary, sql, needs, defines }) => {
        const isTaken = defines.some((name) => existing.includes(name));
        return (
          <li key={title}>
            <button type="button" onClick={() => openInEditor(sql)}>
              <strong>{title}</strong>
              <span class="muted">{summary}</span>
              {needs && <small>{needs}</small>}
              {isTaken && <small>Already on this server. Run offers to start it afresh.</small>}
            </button>
          </li>
        );
      })}
    </ul>
  );
}

function Entry({
  relation: { kind, name, sql, columns },
  insert,
}: {
  relation: Relation;
  insert: (text: string) => void;
}): VNode {
  return (
    <details class={kind}>
      <summary>
        <Icon name={kind} />
        <span>{name}</span>
        <small>{kind}</small>
      </summary>
      {columns.map((column) => (
        <button
          key={column.name}
          type="button"
          class="column"
          title="Insert"
          onClick={() => insert(identifier(column.name))}
        >
          <span>{column.name}</span>
          <small>{column.type}</small>
        </button>
      ))}
      <Button icon="play" look="quiet" onClick={() => openInEditor(`SELECT * FROM ${sql}`, true)}>
        Preview its rows
      </Button>
    </details>
  );
}

export function Library({ insert }: { insert: (text: string) => void }): VNode {
  const { catalog } = useStore(session);
  const known = relations(catalog, useStore(definitions));
  const [tab, setTab] = useState<(typeof TABS)[number]>(catalog.streams.length > 0 ? "Schema" : "Examples");
  return (
    <aside class="card library" aria-label="Library">
      <header class="bar">
        <Choice label="Library" options={TABS} value={tab} onChange={setTab} />
      </header>
      <div class="shelf">
        {tab === "Examples" && <Examples />}
        {tab === "Schema" && known.map((relation) => <Entry key={relation.sql} relation={relation} insert={insert} />)}
        {tab === "Drafts" && <Drafts />}
      </div>
    </aside>
  );
}
