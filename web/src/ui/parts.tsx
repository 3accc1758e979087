// The small pieces that every page is made of. None holds state, and all take their text as children, never as HTML.
import type { ComponentChildren, VNode } from "preact";
import type { Problem } from "../api/client";
import { capital } from "../state/entities";
import type { Tone } from "../state/health";
import { Icon, type IconName } from "./Icon";

interface Parent {
  children?: ComponentChildren;
}

interface ButtonProps extends Parent {
  icon?: IconName;
  look?: "primary" | "danger" | "quiet";
  /** The name of a button that shows only its icon. */
  label?: string;
  title?: string;
  disabled?: boolean;
  /** Without it, the button submits its form. */
  onClick?: () => void;
}

export function Button({ icon, look, label, title, disabled, onClick, children }: ButtonProps): VNode {
  return (
    <button
      type={onClick ? "button" : "submit"}
      class={`button ${look ?? ""}`}
      aria-label={label}
      title={title ?? label}
      disabled={disabled}
      onClick={onClick}
    >
      {icon && <Icon name={icon} />}
      {children}
    </button>
  );
}

export function Badge({ tone, children }: Parent & { tone: Tone }): VNode {
  return <span class={`badge ${tone}`}>{children}</span>;
}

export function Card({ title, aside, children }: Parent & { title: string; aside?: ComponentChildren }): VNode {
  return (
    <section class="card" aria-label={title}>
      <header class="bar">
        <h2>{title}</h2>
        <span class="spacer" />
        {aside && <span class="muted">{aside}</span>}
      </header>
      {children}
    </section>
  );
}

interface EmptyProps extends Parent {
  icon: IconName;
  title: string;
  action?: ComponentChildren;
}

export function Empty({ icon, title, action, children }: EmptyProps): VNode {
  return (
    <div class="empty">
      <Icon name={icon} />
      <h3>{title}</h3>
      <p>{children}</p>
      {action && <div class="actions">{action}</div>}
    </div>
  );
}

export function Notice({ tone, title, children }: Parent & { tone: Tone; title: string }): VNode {
  return (
    <div class={`notice ${tone}`} role={tone === "bad" ? "alert" : undefined}>
      <Icon name={tone} />
      <div>
        <strong>{title}</strong>
        {children}
      </div>
    </div>
  );
}

export function ProblemNotice({ problem: { message, hint, line, column } }: { problem: Problem }): VNode {
  return (
    <Notice tone="bad" title={capital(message)}>
      {hint && <p>{capital(hint)}</p>}
      {line !== undefined && (
        <p class="muted">
          Line {line}
          {column !== undefined && `, column ${column}`}
        </p>
      )}
    </Notice>
  );
}

export type Fact = [label: string, value: ComponentChildren, note?: ComponentChildren];

export function Facts({ facts }: { facts: Fact[] }): VNode {
  return (
    <dl class="facts card">
      {facts.map(([label, value, note]) => (
        <div key={label} role="group" aria-label={label}>
          <dt>{label}</dt>
          <dd class="figure">{value}</dd>
          {note && <dd class="note">{note}</dd>}
        </div>
      ))}
    </dl>
  );
}

interface ChoiceProps<T> {
  label: string;
  options: readonly T[];
  value: T;
  onChange: (value: T) => void;
}

export function Choice<T extends string>({ label, options, value, onChange }: ChoiceProps<T>): VNode {
  return (
    <div class="choice" role="group" aria-label={label}>
      {options.map((option) => (
        <button key={option} type="button" aria-pressed={option === value} onClick={() => onChange(option)}>
          {option}
        </button>
      ))}
    </div>
  );
}

/** A bar that is `share` of its track, from 0 to 1. */
export function Meter({ share, tone }: { share: number; tone?: Tone }): VNode {
  return (
    <span class={`meter ${tone ?? ""}`} aria-hidden="true">
      <span style={{ width: `${Math.min(100, share * 100 || 0)}%` }} />
    </span>
  );
}

export interface Field<T> {
  title: string;
  numeric?: boolean;
  cell: (item: T) => ComponentChildren;
}

/** A table of the server's own figures. Users' rows go in a `RowTable`. */
export function Listing<T>({ label, items, fields }: { label: string; items: T[]; fields: Field<T>[] }): VNode {
  const align = (field: Field<T>): string | undefined => (field.numeric ? "numeric" : undefined);
  return (
    <div class="scroller" tabIndex={0}>
      <table class="grid" aria-label={label}>
        <thead>
          <tr>
            {fields.map((field) => (
              <th key={field.title} scope="col" class={align(field)}>
                {field.title}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {items.map((item, index) => (
            <tr key={index}>
              {fields.map((field) => (
                <td key={field.title} class={align(field)}>
                  {field.cell(item)}
                </td>
              ))}
            </tr>
          ))}
        </tbody>
      </table>
    </div>
  );
}
