// A modal dialog, open for as long as it is mounted. The browser traps the focus in it, and closes it on Escape.
import type { ComponentChildren, VNode } from "preact";
import { useLayoutEffect, useRef } from "preact/hooks";

interface Props {
  label: string;
  onClose: () => void;
  children: ComponentChildren;
}

/** The second click of a double click was aimed before the dialog opened or changed, so it must not answer it. */
function ignoreSecondClick(event: MouseEvent): void {
  if (event.detail > 1) event.stopImmediatePropagation();
}

export function Dialog({ label, onClose, children }: Props): VNode {
  const ref = useRef<HTMLDialogElement>(null);
  useLayoutEffect(() => {
    const dialog = ref.current;
    dialog?.showModal();
    // Closing it, unlike removing it, gives the focus back.
    return () => dialog?.close();
  }, []);
  return (
    <dialog
      ref={ref}
      aria-label={label}
      onCancel={onClose}
      onClickCapture={ignoreSecondClick}
      onClick={(event) => event.target === ref.current && onClose()}
    >
      {children}
    </dialog>
  );
}
