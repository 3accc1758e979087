// Figures in words, the same in every locale, with times in UTC as in the rows. Users' data never passes through here.

export const NONE = "–";

type Figure = number | null | undefined;

const grouped = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 });
const rounded = new Intl.NumberFormat("en-US", { maximumSignificantDigits: 3 });
const shortened = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 4 });

function known(format: (value: number) => string): (value: Figure) => string {
  return (value) => (value === null || value === undefined ? NONE : format(value));
}

export const count = known((value) => grouped.format(value));

export const compact = known((value) => (Math.abs(value) < 1e15 ? shortened.format(value) : value.toExponential(2)));

export const rate = known((value) => {
  if (value >= 100_000) return `${compact(value)} rows/s`;
  return `${(value < 100 ? rounded : grouped).format(value)} rows/s`;
});

export const percent = known((share) => (share > 0 && share < 0.005 ? "<1%" : `${grouped.format(share * 100)}%`));

export const duration = known((ms) => {
  const units = [
    [86_400_000, "d"],
    [3_600_000, "h"],
    [60_000, "min"],
    [1000, "s"],
  ] as const;
  const [size, unit] = units.find(([least]) => ms >= least) ?? [1, "ms"];
  return `${rounded.format(Number((ms / size).toFixed(3)))} ${unit}`;
});

export const bytes = known((value) => {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, value)) / 3));
  return `${rounded.format(value / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB"][power] ?? ""}`;
});

/** The time of day, with milliseconds only where there are some. */
export const clock = known((ms) => new Date(ms).toISOString().slice(-13, ms % 1000 === 0 ? -5 : -1));

export const day = known((ms) => new Date(ms).toISOString().slice(0, -14));

export const dayAndClock = known((ms) => `${day(ms)} ${clock(ms)}`);

/** Whether ascending times fall on more than one day, so that the time of day alone is ambiguous. */
export function spansDays(times: Figure[]): boolean {
  return day(times[0]) !== day(times.at(-1));
}

export function sum(values: Figure[]): number {
  return values.reduce<number>((total, value) => total + (value ?? 0), 0);
}

export function plural(amount: number, one: string, many = `${one}s`): string {
  return `${count(amount)} ${amount === 1 ? one : many}`;
}

/** The modifier of the console's shortcuts, as this keyboard names it. */
export const MOD = /Mac|iPhone|iPad/.test(navigator.userAgent) ? "⌘" : "Ctrl";
