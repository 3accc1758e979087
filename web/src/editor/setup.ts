// Assembles the SQL editor. Tab takes a completion and otherwise leaves the editor, so the keyboard is never trapped.
// Enter takes only a completion that the arrow keys have chosen, so typing alone never changes a word.
import {
  acceptCompletion,
  autocompletion,
  closeBrackets,
  closeBracketsKeymap,
  currentCompletions,
  nextSnippetField,
  selectedCompletionIndex,
  setSelectedCompletion,
} from "@codemirror/autocomplete";
import { defaultKeymap, history, historyKeymap, insertNewlineKeepIndent } from "@codemirror/commands";
import { bracketMatching, syntaxHighlighting } from "@codemirror/language";
import { nextDiagnostic } from "@codemirror/lint";
import { Prec, type Extension } from "@codemirror/state";
import {
  EditorView,
  drawSelection,
  highlightActiveLineGutter,
  highlightSpecialChars,
  keymap,
  lineNumbers,
  placeholder,
  tooltips,
} from "@codemirror/view";
import { complete } from "./completion";
import { highlighter, language } from "./language";

/** Takes the chosen completion, or else the first. */
function takeCompletion(view: EditorView): boolean {
  const { state } = view;
  if (currentCompletions(state).length === 0) return false;
  if (selectedCompletionIndex(state) === null) view.dispatch({ effects: setSelectedCompletion(0) });
  acceptCompletion(view);
  // An argument that was typed in full needs no second Tab.
  if (view.state.doc.eq(state.doc)) nextSnippetField(view);
  return true;
}

/** `actions` are by key, and come before the editor's own bindings. */
export function sqlEditor(actions: Record<string, () => void>): Extension {
  const bindings = Object.entries(actions).map(([key, action]) => ({
    key,
    run: (): boolean => {
      action();
      return true;
    },
  }));
  return [
    // A snippet binds Tab too, at this precedence.
    Prec.highest(keymap.of([{ key: "Tab", run: takeCompletion }])),
    keymap.of([
      ...bindings,
      { key: "Enter", run: insertNewlineKeepIndent },
      { key: "F8", run: nextDiagnostic },
      ...closeBracketsKeymap,
      ...defaultKeymap,
      ...historyKeymap,
    ]),
    language,
    syntaxHighlighting(highlighter),
    autocompletion({ override: [complete], selectOnOpen: false, activateOnTypingDelay: 0, interactionDelay: 0 }),
    lineNumbers(),
    highlightActiveLineGutter(),
    highlightSpecialChars(),
    drawSelection(),
    history(),
    bracketMatching(),
    closeBrackets(),
    // The card around the editor would clip them.
    tooltips({ parent: document.body }),
    placeholder("SELECT … FROM SLIDING(stream, '1 minute')"),
    EditorView.lineWrapping,
    EditorView.contentAttributes.of({ "aria-label": "SQL" }),
  ];
}
