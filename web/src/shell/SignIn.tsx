// Asks for the token when the server answers 401 or 403. It is all that shows until the server accepts one.
import type { VNode } from "preact";
import { useLayoutEffect, useRef, useState } from "preact/hooks";
import type { Problem } from "../api/client";
import { capital } from "../state/entities";
import { refresh, session } from "../state/session";
import { forgetToken, setToken, token } from "../state/token";
import { Button, Notice } from "../ui/parts";

function Refusal({ problem }: { problem: Problem | null }): VNode {
  if (problem?.code !== "forbidden") return <Notice tone="bad" title="The server refused that token" />;
  return (
    <Notice tone="bad" title={capital(problem.message)}>
      <p>{capital(problem.hint ?? "the console needs the admin token or the read-only one")}</p>
    </Notice>
  );
}

export function SignIn({ problem }: { problem: Problem | null }): VNode {
  const field = useRef<HTMLInputElement>(null);
  const [lasting, setLasting] = useState(false);
  const [refused, setRefused] = useState(token.get() !== null || problem?.code === "forbidden");
  useLayoutEffect(() => field.current?.focus(), []);

  const submit = async (): Promise<void> => {
    setRefused(false);
    setToken(field.current?.value.trim() ?? "", lasting);
    await refresh();
    if (session.get().link !== "locked") return;
    setRefused(true);
    field.current?.select();
  };

  return (
    <main class="gate">
      <form
        class="card stack"
        onSubmit={(event) => {
          event.preventDefault();
          void submit();
        }}
      >
        <img src="icon.svg" alt="" width="44" height="44" />
        <h1>This server needs a token</h1>
        <p class="muted">
          Enter the one that it was started with, by <code>--token</code> or <code>TIDEMILL_TOKEN</code>.
        </p>
        <input
          ref={field}
          type="password"
          aria-label="Token"
          placeholder="Token"
          autocomplete="current-password"
          required
        />
        <label>
          <input type="checkbox" checked={lasting} onChange={(event) => setLasting(event.currentTarget.checked)} />{" "}
          Remember it in this browser
        </label>
        {refused && <Refusal problem={problem} />}
        <Button look="primary">Connect</Button>
        {refused && token.get() !== null && (
          <Button look="quiet" onClick={forgetToken}>
            Forget the token
          </Button>
        )}
      </form>
    </main>
  );
}
