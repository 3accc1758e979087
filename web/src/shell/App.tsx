// The frame around the pages. A page stays mounted while the server is away, so that it goes on where it was.
import type { VNode } from "preact";
import { useEffect, useLayoutEffect, useRef, useState } from "preact/hooks";
import type { Problem } from "../api/client";
import type { Server } from "../api/types";
import { route } from "../state/route";
import { session } from "../state/session";
import { useStore } from "../state/store";
import { dismiss, toasts } from "../state/toasts";
import { forgetToken, token } from "../state/token";
import { Icon } from "../ui/Icon";
import { Button, Empty } from "../ui/parts";
import { Header, usePages } from "./Header";
import { Page } from "./Page";
import { Palette } from "./Palette";
import { SignIn } from "./SignIn";

function Toasts(): VNode {
  return (
    <div class="toasts" role="status">
      {useStore(toasts).map(({ id, tone, text }) => (
        <div key={id} class={`toast ${tone}`}>
          <Icon name={tone} />
          <span>{text}</span>
          <Button icon="close" look="quiet" label="Dismiss" onClick={() => dismiss(id)} />
        </div>
      ))}
    </div>
  );
}

function outage(problem: Problem | null): string {
  return problem ? `The server answers with an error: ${problem.message}` : "The server does not answer";
}

function Frame({ server }: { server: Server }): VNode {
  const { link, problem, catalog, executors } = useStore(session);
  const pages = usePages();
  const here = useStore(route);
  const main = useRef<HTMLElement>(null);
  const [searching, setSearching] = useState(false);

  useLayoutEffect(() => {
    const onKeyDown = (event: KeyboardEvent): void => {
      if (event.key !== "k" || !(event.ctrlKey || event.metaKey)) return;
      event.preventDefault();
      setSearching(true);
    };
    addEventListener("keydown", onKeyDown);
    return () => removeEventListener("keydown", onKeyDown);
  }, []);

  useEffect(() => {
    const title = here.name ?? pages.find(({ section }) => section === here.section)?.title;
    document.title = title ? `${title} · Tidemill` : "Tidemill";
  }, [here, pages]);

  // As after following a link to another document, the keyboard goes on from the top of the new page.
  const first = useRef(here);
  useLayoutEffect(() => {
    if (here === first.current) return;
    scrollTo(0, 0);
    if (!main.current?.contains(document.activeElement)) main.current?.focus({ preventScroll: true });
  }, [here]);

  return (
    <>
      <button type="button" class="button skip" onClick={() => main.current?.focus()}>
        Skip to the content
      </button>
      <Header server={server} onSearch={() => setSearching(true)} />
      {link === "offline" && (
        <p class="banner warn" role="alert">
          {outage(problem)}. Reconnecting… What you see may be out of date.
        </p>
      )}
      <main ref={main} tabIndex={-1}>
        <Page route={here} catalog={catalog} executors={executors} server={server} />
      </main>
      {searching && <Palette onClose={() => setSearching(false)} />}
      <Toasts />
    </>
  );
}

export function App(): VNode | null {
  const { link, problem, server } = useStore(session);
  if (link === "locked") return <SignIn problem={problem} />;
  if (server) return <Frame server={server} />;
  if (link === "connecting") return null;
  const forget = token.get() !== null && <Button onClick={forgetToken}>Forget the token</Button>;
  return (
    <main class="gate">
      <Empty icon="warn" title={outage(problem)} action={forget}>
        The console connects as soon as it can.
      </Empty>
    </main>
  );
}
