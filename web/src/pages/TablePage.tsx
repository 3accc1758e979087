// A table's page: its size and its first rows. Only a bounded SELECT is polled, however large the table is.
import type { VNode } from "preact";
import { useCallback } from "preact/hooks";
import { runSql } from "../api/client";
import type { Result } from "../api/rows";
import type { Table } from "../api/types";
import { identifier, quoted } from "../editor/words";
import { Downloads } from "../results/Downloads";
import { RowTable } from "../results/RowTable";
import { saveSelect } from "../results/save";
import type { Entity } from "../state/entities";
import { usePolled } from "../state/session";
import { NONE, bytes, count, duration } from "../ui/format";
import { Button, Card, Empty, Facts, ProblemNotice } from "../ui/parts";
import { openInEditor } from "../workbench/draft";
import { Detail, Trouble } from "./Detail";

const SHOWN_ROWS = 500;

export function TablePage({ entity, table }: { entity: Entity; table: Table }): VNode {
  const { name } = table;
  const everything = `SELECT * FROM ${quoted(name)}`;
  const { value, problem } = usePolled(
    useCallback(
      (_: Result | null, signal: AbortSignal) => runSql(`${everything} LIMIT ${SHOWN_ROWS}`, signal),
      [everything],
    ),
  );
  const query = (
    <Button icon="editor" onClick={() => openInEditor(`SELECT * FROM ${identifier(name)} LIMIT 100`)}>
      Query it
    </Button>
  );
  const downloads = <Downloads what="the whole table" save={(format) => saveSelect(name, everything, format)} />;
  return (
    <Detail entity={entity} sql={table.sql} actions={query}>
      <Trouble entity={entity} />
      <Facts
        facts={[
          ["Rows", count(table.rows)],
          ["In memory", bytes(table.bytes)],
          ["Stored", bytes(table.stored_bytes)],
          ["Primary key", table.key?.join(", ") ?? NONE],
          ["Time to live", duration(table.ttl_ms)],
        ]}
      />
      {problem && <ProblemNotice problem={problem} />}
      <Card title="Contents" aside={table.rows > 0 && downloads}>
        {value && (
          <RowTable
            label="Contents"
            columns={value.columns}
            rows={value.rows}
            total={value.rows.length < SHOWN_ROWS ? undefined : table.rows}
          />
        )}
        {value?.rows.length === 0 && (
          <Empty icon="table" title="The table is empty">
            An INSERT or a MERGE query puts rows in it.
          </Empty>
        )}
      </Card>
    </Detail>
  );
}
