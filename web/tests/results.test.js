// A result's views: the order of its rows, its chart, and its columns after a replacement.
import assert from "node:assert/strict";
import { consoleTest, eventually } from "./harness.js";

/** For each type, values in ascending order that their text would put in another. */
const ASCENDING = {
  TIMESTAMP: [
    "to_timestamp_millis(-90000000000000)",
    "to_timestamp_millis(-80000000000000)",
    "TIMESTAMP '2020-01-01T10:00:00'",
    "TIMESTAMP '2020-01-01T10:00:00.5'",
    "TIMESTAMP '2020-01-01T10:00:00.500001'",
    "to_timestamp_millis(400000000000000)",
  ].map((time) => `arrow_cast(${time}, 'Timestamp(Microsecond, None)')`),
  DOUBLE: ["'-inf'", "-5", "1e-9", "1e300", "'inf'", "'NaN'", "NULL"].map((number) => `CAST(${number} AS DOUBLE)`),
  INTERVAL: ["-2 days", "9 seconds", "10 seconds", "3 hours", "1 month"].map((length) => `INTERVAL '${length}'`),
  "BIGINT[]": ["[9]", "[9, 1]", "[10]"],
};

consoleTest("a column sorts by value, whatever its text", {}, async (user) => {
  await user.visit("sql");
  for (const [type, values] of Object.entries(ASCENDING)) {
    const selects = values.map((value, place) => `SELECT ${place} AS place, ${value} AS v`);
    await user.write(`${selects.join(" UNION ALL ")} ORDER BY place DESC`);
    await user.click("Run once");
    await user.click(`v ${type}`);
    await eventually(async () => {
      const places = (await user.cells("Result")).map(([place]) => Number(place));
      assert.deepEqual(places, [...values.keys()], type);
    });
  }
});
