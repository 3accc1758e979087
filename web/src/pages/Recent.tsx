// A card with the latest rows that a route gives, newest first.
import type { VNode } from "preact";
import { useCallback } from "preact/hooks";
import { fetchText } from "../api/client";
import { readResult, type Result } from "../api/rows";
import { RowTable } from "../results/RowTable";
import { usePolled } from "../state/session";
import { Card, ProblemNotice } from "../ui/parts";

export function Recent({ title, route, empty }: { title: string; route: string; empty?: VNode }): VNode {
  const load = async (_: Result | null, signal: AbortSignal): Promise<Result> =>
    readResult(await fetchText(route, { signal }));
  const { value, problem } = usePolled(useCallback(load, [route]));
  const filled = value && value.rows.length > 0;
  return (
    <Card title={title} aside={filled && "Newest first"}>
      {problem && <ProblemNotice problem={problem} />}
      {filled ? <RowTable label={title} columns={value.columns} rows={value.rows.toReversed()} /> : value && empty}
    </Card>
  );
}
