// The editor's page. Leaving it stops the preview, and keeps the text with its undo history.
import { closeCompletion } from "@codemirror/autocomplete";
import { isolateHistory } from "@codemirror/commands";
import { forceLinting } from "@codemirror/lint";
import { Annotation, EditorState, type Transaction } from "@codemirror/state";
import { EditorView } from "@codemirror/view";
import type { VNode } from "preact";
import { useEffect, useLayoutEffect, useRef } from "preact/hooks";
import type { Problem } from "../api/client";
import { loadDefinitions } from "../editor/schema";
import { sqlEditor } from "../editor/setup";
import { recheck, underlining } from "../editor/underline";
import { entities } from "../state/entities";
import { session } from "../state/session";
import { Store, useStore } from "../state/store";
import { MOD } from "../ui/format";
import { Button } from "../ui/parts";
import { AfreshDialog, dismissQuestion, startOrAsk } from "./Afresh";
import { closeDraft, drafts, handover, saveText, startingText } from "./draft";
import { DraftNotes } from "./Drafts";
import { isActive, lastRun } from "./lastRun";
import { Library } from "./Library";
import { Output } from "./Output";
import { stop } from "./run";

/** Marks text that the user did not type. */
const handedOver = Annotation.define<true>();

const hasSelection = new Store(false);
const currentText = new Store("");
/** The draft that a handover took the place of, until the next edit. */
const replaced = new Store<string | null>(null);
let view: EditorView | null = null;
let keptState: EditorState | null = null;

function runText(live: boolean): void {
  if (!view) return;
  const { doc, selection } = view.state;
  const span = selection.main.empty ? { from: 0, to: doc.length } : selection.main;
  void startOrAsk(doc.toString(), span, live, () => view !== null);
}

function failureOf(text: string): Problem | null {
  const run = lastRun.get();
  if (run?.text !== text) return null;
  return run.problem ?? run.results.find(({ problem }) => problem)?.problem ?? null;
}

function save(transaction: Transaction): void {
  const before = transaction.startState.doc.toString();
  const after = transaction.newDoc.toString();
  const isTyped = !transaction.annotation(handedOver);
  let isReplacement = !isTyped;
  transaction.changes.iterChangedRanges((from, to) => {
    // Deleting the last character replaces the whole text too, but leaves nothing worth keeping.
    if (from === 0 && to === before.length && to > 1) isReplacement = true;
  });
  if (isReplacement) closeDraft();
  saveText(after, isTyped);
  currentText.set(after);

  if (isTyped || after === replaced.get()) replaced.set(null);
  else if (before !== after && drafts.get().some(({ sql }) => sql === before)) replaced.set(before);
}

function newState(): EditorState {
  const keys = { "Mod-Enter": () => runText(true), "Mod-Shift-Enter": () => runText(false), "Mod-.": stop };
  const listener = EditorView.updateListener.of(({ transactions, state }) => {
    for (const transaction of transactions) {
      if (transaction.docChanged) save(transaction);
    }
    hasSelection.set(!state.selection.main.empty);
  });
  currentText.set(startingText());
  return EditorState.create({
    doc: currentText.get(),
    extensions: [sqlEditor(keys), underlining(failureOf), listener],
  });
}

function takeHandover(): void {
  const given = handover.get();
  if (!given || !view) return;
  handover.set(null);
  const changes = { from: 0, to: view.state.doc.length, insert: given.sql };
  const annotations = [isolateHistory.of("full"), handedOver.of(true)];
  view.dispatch({ changes, selection: { anchor: 0 }, annotations, scrollIntoView: true });
  view.focus();
  if (given.run) runText(true);
}

function insert(text: string): void {
  view?.dispatch(view.state.replaceSelection(text));
  view?.focus();
}

function mount(parent: HTMLElement): () => void {
  const editor = new EditorView({ parent, state: keptState ?? newState() });
  view = editor;
  editor.focus();
  takeHandover();
  const unsubscribe = handover.subscribe(takeHandover);
  return () => {
    unsubscribe();
    dismissQuestion();
    stop();
    closeCompletion(editor);
    keptState = editor.state;
    view = null;
    editor.destroy();
  };
}

export function Workbench(): VNode {
  const host = useRef<HTMLDivElement>(null);
  const run = useStore(lastRun);
  const selected = useStore(hasSelection);
  const text = useStore(currentText);
  const replacedText = useStore(replaced);
  const { catalog, link } = useStore(session);
  const names = JSON.stringify(entities(catalog).map(({ id }) => id));
  const phases = JSON.stringify([run?.phase, run?.results.map(({ phase }) => phase)]);

  useLayoutEffect(() => (host.current ? mount(host.current) : undefined), []);

  // Any of these may change what a name means.
  useEffect(() => {
    if (link !== "online" || !view) return;
    const leave = new AbortController();
    // Without them, completion still knows the catalog.
    loadDefinitions(leave.signal).catch(() => undefined);
    view.dispatch({ effects: recheck.of(null) });
    forceLinting(view);
    return () => leave.abort();
  }, [names, link, phases]);

  return (
    <div class="workbench">
      <h1 class="unseen">SQL editor</h1>
      <div class="stack">
        <section class="card" aria-label="Editor">
          <div class="editor" ref={host} />
          <DraftNotes replaced={replacedText} />
          <footer class="bar">
            <Button
              icon="play"
              look="primary"
              title="Run the statements, and preview each SELECT live"
              onClick={() => runText(true)}
            >
              {selected ? "Run selection" : "Run"}
              <kbd aria-hidden="true">{MOD} ↵</kbd>
            </Button>
            <Button
              title={`Run each SELECT on the latest batch only (${MOD}+Shift+Enter)`}
              onClick={() => runText(false)}
            >
              Run once
            </Button>
            {isActive(run) && (
              <Button icon="stop" title={`${MOD}+.`} onClick={stop}>
                Stop
              </Button>
            )}
            <span class="spacer" />
            <span class="muted tip">Tab completes · F8 shows the error</span>
          </footer>
        </section>
        <Output run={run} text={text} />
      </div>
      <Library insert={insert} />
      <AfreshDialog />
    </div>
  );
}
