// Keeps the SELECT on show as a query. A free name is filled in, so that one click is enough.
// It never keeps SQL that the editor no longer holds.
import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { fetchText, post } from "../api/client";
import { definitions, relations } from "../editor/schema";
import { isName, tokenize } from "../editor/script";
import { go, link } from "../state/route";
import { refresh, session } from "../state/session";
import { useStore } from "../state/store";
import { act, toast } from "../state/toasts";
import { Button } from "../ui/parts";

function freeName(sql: string, taken: string[]): string {
  const tokens = tokenize(sql);
  const from = tokens.findIndex(({ value }) => value === "from");
  const source = tokens.find((token, index) => index > from && isName(token) && taken.includes(token.value))?.value;
  const stem = source ? `${source}_query` : "my_query";
  let name = stem;
  for (let suffix = 2; taken.includes(name); suffix++) name = `${stem}_${suffix}`;
  return name;
}

export function Keep({ sql, isEdited }: { sql: string; isEdited: boolean }): VNode {
  const taken = relations(useStore(session).catalog, useStore(definitions)).map(({ name }) => name);
  const [typed, setName] = useState<string | null>(null);
  const name = typed ?? freeName(sql, taken);
  const [busy, setBusy] = useState(false);

  const keep = async (): Promise<void> => {
    await fetchText("queries", post({ name, sql }));
    // Its page must find it in the catalog.
    await refresh();
    toast("good", `${name} is now a query`);
    go(link("queries", name));
  };
  const submit = (event: Event): void => {
    event.preventDefault();
    setBusy(true);
    void act(keep).then(() => setBusy(false));
  };

  return (
    <form class="keep" onSubmit={submit}>
      {isEdited && <span class="muted">The SQL has changed. Run it before you keep it.</span>}
      <input
        aria-label="Query name"
        required
        spellcheck={false}
        value={name}
        onInput={(event) => setName(event.currentTarget.value)}
      />
      <Button icon="keep" disabled={busy || isEdited}>
        Keep as query
      </Button>
    </form>
  );
}
