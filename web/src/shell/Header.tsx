// The bar above every page: the sections, the server's clock, and the settings.
import type { VNode } from "preact";
import { request } from "../api/client";
import type { Server } from "../api/types";
import { KINDS, SECTIONS, capital, entities } from "../state/entities";
import { link, route } from "../state/route";
import { session } from "../state/session";
import { useStore } from "../state/store";
import { theme, toggleTheme } from "../state/theme";
import { act } from "../state/toasts";
import { forgetToken, token } from "../state/token";
import { MOD, clock, duration } from "../ui/format";
import type { IconName } from "../ui/Icon";
import { Badge, Button } from "../ui/parts";

interface Section {
  section: string;
  title: string;
  icon: IconName;
}

const PAGES: Section[] = [
  { section: "", title: "Overview", icon: "overview" },
  { section: "sql", title: "Editor", icon: "editor" },
  ...KINDS.map((kind) => ({ section: SECTIONS[kind], title: capital(SECTIONS[kind]), icon: kind })),
];

const CLUSTER_PAGES: Section[] = [...PAGES, { section: "executors", title: "Executors", icon: "executor" }];

export function usePages(): Section[] {
  return useStore(session).executors ? CLUSTER_PAGES : PAGES;
}

function Clock({ server, online }: { server: Server; online: boolean }): VNode {
  const tick = (): void => void act(() => request("clock/tick", { method: "POST" }));
  return (
    <>
      <span
        class={`clock ${online ? "good" : "warn"}`}
        title={`The latest batch. One is cut every ${duration(server.batch_interval_ms)} of the ${server.clock} clock.`}
      >
        <i class="dot" />
        {clock(server.time_ms)} UTC
      </span>
      {server.role === "read" && <Badge tone="idle">Read only</Badge>}
      {server.role === "admin" && server.clock === "manual" && (
        <Button icon="step" title="Run one batch" onClick={tick}>
          Tick
        </Button>
      )}
    </>
  );
}

export function Header({ server, onSearch }: { server: Server; onSearch: () => void }): VNode {
  const { catalog, executors, link: connection } = useStore(session);
  const pages = usePages();
  const here = useStore(route).section;
  const dark = useStore(theme) === "dark";
  const hasToken = useStore(token) !== null;
  const all = entities(catalog);
  return (
    <header class="top">
      <a class="brand" href={link("")} title={`Tidemill ${server.version}`}>
        <img src="icon.svg" alt="" width="26" height="26" />
        <span>Tidemill</span>
      </a>
      <nav aria-label="Sections">
        {pages.map(({ section, title, icon }) => {
          const members = all.filter(({ kind, href }) => kind === icon && href !== null);
          const size = (icon === "executor" && executors ? executors : members).length;
          return (
            <a key={section} href={link(section)} aria-current={section === here ? "page" : undefined}>
              {title}
              {size > 0 && <small>{size}</small>}
              {members.some(({ tone }) => tone === "bad") && (
                <i class="dot bad" role="img" aria-label="Some have failed" />
              )}
            </a>
          );
        })}
      </nav>
      <div class="actions">
        <Clock server={server} online={connection === "online"} />
        <Button icon="search" look="quiet" label="Go to" title={`Go to (${MOD}+K)`} onClick={onSearch} />
        <Button
          icon={dark ? "sun" : "moon"}
          look="quiet"
          label={dark ? "Light theme" : "Dark theme"}
          onClick={toggleTheme}
        />
        {hasToken && <Button icon="leave" look="quiet" label="Forget the token" onClick={forgetToken} />}
      </div>
    </header>
  );
}
