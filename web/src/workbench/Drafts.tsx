// The ways back to SQL that was typed earlier: the list of drafts, and the notes under the editor.
import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { useStore } from "../state/store";
import { Dialog } from "../ui/Dialog";
import { clock, day } from "../ui/format";
import { Button } from "../ui/parts";
import { deleteDraft, drafts, openInEditor, unsaved } from "./draft";

const EXCERPT_CHARACTERS = 240;

function Excerpt({ sql }: { sql: string }): VNode {
  return <span class="excerpt">{sql.trim().slice(0, EXCERPT_CHARACTERS)}</span>;
}

function DeleteDialog({ sql, onClose }: { sql: string; onClose: () => void }): VNode {
  const remove = (): void => {
    deleteDraft(sql);
    onClose();
  };
  return (
    <Dialog label="Delete draft" onClose={onClose}>
      <div class="stack question">
        <h2>Delete this draft?</h2>
        <Excerpt sql={sql} />
        <div class="actions">
          <Button onClick={onClose}>Cancel</Button>
          <Button look="danger" onClick={remove}>
            Delete
          </Button>
        </div>
      </div>
    </Dialog>
  );
}

export function Drafts(): VNode {
  const all = useStore(drafts);
  const [deleting, setDeleting] = useState<string | null>(null);
  const distinct = all.filter((draft) => draft === all.find(({ sql }) => sql === draft.sql));
  return (
    <>
      <p class="aside">What you type in any tab is kept here, in this browser, until you delete it.</p>
      <ul class="drafts" aria-label="Drafts">
        {distinct.map(({ key, sql, savedMs }) => (
          <li key={key}>
            <button type="button" title="Open in the editor" onClick={() => openInEditor(sql)}>
              <Excerpt sql={sql} />
              <small>
                {day(savedMs)} {clock(savedMs - (savedMs % 1000))} UTC
              </small>
            </button>
            <Button icon="drop" look="quiet" label="Delete the draft" onClick={() => setDeleting(sql)} />
          </li>
        ))}
      </ul>
      {deleting !== null && <DeleteDialog sql={deleting} onClose={() => setDeleting(null)} />}
    </>
  );
}

/** `replaced` is the draft whose place the editor's text has just taken. */
export function DraftNotes({ replaced }: { replaced: string | null }): VNode {
  const isRefused = useStore(unsaved).length > 0;
  return (
    <>
      {replaced !== null && (
        <p class="bar draft-note" role="status">
          <span class="muted">The SQL that you typed before is kept under Drafts.</span>
          <Button look="quiet" icon="left" onClick={() => openInEditor(replaced)}>
            Bring it back
          </Button>
        </p>
      )}
      {isRefused && (
        <p class="bar draft-note warn" role="status">
          The browser's storage is full or blocked, so your SQL is not saved. Copy it before you close this tab.
        </p>
      )}
    </>
  );
}
