// Gives an example the empty streams and tables that its results need. If its names are taken, as after an earlier run,
// the user is asked first. Only what the question lists is dropped, in the same request as the script.
import type { VNode } from "preact";
import { definitions, loadDefinitions } from "../editor/schema";
import { targetOf, type Span, type Target } from "../editor/script";
import { quoted } from "../editor/words";
import { entities } from "../state/entities";
import { refresh, session } from "../state/session";
import { Store, useStore } from "../state/store";
import { Dialog } from "../ui/Dialog";
import { Button } from "../ui/parts";
import { EXAMPLES } from "./examples";
import { isApplying } from "./lastRun";
import { statementsIn } from "./plan";
import { start } from "./run";

interface Question {
  taken: Target[];
  run: (prelude: string) => void;
}

const PATIENCE_MS = 10_000;

const question = new Store<Question | null>(null);
let isLooking = false;

/** The objects of examples that the script would create. `OR REPLACE` and `IF NOT EXISTS` expect to find theirs. */
function exampleObjects(text: string, span: Span): Target[] {
  const created = statementsIn(text, span).flatMap((statement) => targetOf(statement, "create") ?? []);
  return created.filter(
    ({ name, isConditional }) => !isConditional && EXAMPLES.some(({ defines }) => defines.includes(name.value)),
  );
}

async function existing(targets: Target[]): Promise<Target[]> {
  // If the server is away, the run itself will say so.
  await Promise.all([refresh(), loadDefinitions(AbortSignal.timeout(PATIENCE_MS)).catch(() => undefined)]);
  const { views, functions } = definitions.get();
  const ids = entities(session.get().catalog).map(({ kind, name }) => `${kind}:${name}`);
  for (const { name } of views.values()) ids.push(`view:${name}`);
  for (const { name } of functions) ids.push(`function:${name}`);
  return targets.filter(({ kind, name }) => ids.includes(`${kind}:${name.value}`));
}

/** Runs `span` of `text`, unless the user must be asked first. `isWanted` says whether the editor is still open. */
export async function startOrAsk(text: string, span: Span, live: boolean, isWanted: () => boolean): Promise<void> {
  if (isLooking || isApplying(text, span)) return;
  const run = (prelude: string): void => void start(text, span, live, prelude);
  const targets = exampleObjects(text, span);
  if (targets.length === 0 || session.get().server?.role !== "admin") return run("");
  isLooking = true;
  const taken = await existing(targets);
  isLooking = false;
  if (!isWanted()) return;
  if (taken.length > 0) question.set({ taken, run });
  else run("");
}

export function dismissQuestion(): void {
  question.set(null);
}

export function AfreshDialog(): VNode | null {
  const asked = useStore(question);
  if (!asked) return null;
  const answer = (prelude: string): void => {
    dismissQuestion();
    asked.run(prelude);
  };
  // Without CASCADE, the server refuses if anything else uses them. What came last in the script uses the rest.
  const drops = asked.taken.toReversed().map(({ kind, name }) => `DROP ${kind} IF EXISTS ${quoted(name.value)};\n`);
  return (
    <Dialog label="Start the example afresh" onClose={dismissQuestion}>
      <div class="stack question">
        <h2>Start the example afresh?</h2>
        <p class="muted">
          These exist already, perhaps from an earlier run. The example gives its results only if they are dropped
          first, with their rows and state. This cannot be undone.
        </p>
        <ul class="dependents" aria-label="To be dropped" tabIndex={0}>
          {asked.taken.map(({ kind, name }) => (
            <li key={name.from}>
              <span class="muted">{kind}</span> <strong>{name.value}</strong>
            </li>
          ))}
        </ul>
        <div class="actions">
          <Button onClick={dismissQuestion}>Cancel</Button>
          <Button onClick={() => answer("")}>Run without dropping</Button>
          <Button look="danger" onClick={() => answer(drops.join(""))}>
            Drop and run
          </Button>
        </div>
      </div>
    </Dialog>
  );
}
