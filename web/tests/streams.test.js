// A stream's page: files that are dropped on it, and its recent and rejected rows.
import assert from "node:assert/strict";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { ORDERS, consoleTest } from "./harness.js";

const file = (name, text) => ({ name, mimeType: "application/octet-stream", buffer: Buffer.from(text) });

consoleTest("a stream's page takes dropped and chosen files, whole or not at all", { sql: ORDERS }, async (user) => {
  const { page } = user;
  await user.visit("streams/orders");
  await user.sees("No recent rows");
  const dataTransfer = await page.evaluateHandle(() => {
    const transfer = new DataTransfer();
    transfer.items.add(new File(["item;amount\ntea;3\njam;5\n"], "orders.csv"));
    return transfer;
  });
  await page.getByText("Drop a file here").dispatchEvent("drop", { dataTransfer });
  await user.sees("Added 2 rows from orders.csv");

  const files = [file("bad.csv", "item,amount\nok,1\nno,many\n"), file("export", '{"item":"oil","amount":7}')];
  await page.getByLabel("Drop a file here").setInputFiles(files);
  await user.reads(page.getByRole("alert"), /bad\.csv was refused.*Line 3/);
  await user.seesRows("Recent rows", [
    ["oil", "7"],
    ["jam", "5"],
    ["tea", "3"],
  ]);
  await user.reads(user.figure("Waiting"), "3");
});

consoleTest("a stream's page shows its rejected rows", {}, async (user) => {
  await writeFile(join(user.server.folder, "in.csv"), "item,amount\ntea,3\njam,lots\n");
  await user.server.sql(
    `${ORDERS} WITH (connector = 'files', path = 'in*.csv'); CREATE QUERY q AS SELECT * FROM orders`,
  );
  await user.server.tick();
  await user.visit("streams/orders");
  await user.seesRows("Recent rows", [["tea", "3"]]);
  const [[raw, error, origin]] = await user.cells("Rejected rows");
  assert.equal(raw, "jam,lots");
  assert.match(error, /amount/);
  assert.match(origin, /in\.csv.*3/);
  assert.equal(await user.page.getByText("Drop a file here").count(), 0, "a files stream takes no uploads");
});

consoleTest("a file that is sent again after a lost reply counts once", { sql: ORDERS }, async (user) => {
  const { page, server } = user;
  const send = (text) => page.getByLabel("Drop a file here").setInputFiles(file("orders.csv", `item,amount\n${text}`));
  const waiting = async () => (await server.json("streams/orders")).waiting_rows;
  // A page on plain HTTP has neither of these, unless it is on localhost.
  await page.addInitScript(() => {
    delete Crypto.prototype.subtle;
    delete Crypto.prototype.randomUUID;
  });
  const loseReply = async (route) => {
    await route.fetch({ postData: "item,amount\ntea,3\njam,5" });
    await route.abort();
  };
  await page.route("**/v1/streams/orders", loseReply, { times: 1 });
  await user.visit("streams/orders");
  await send("tea,3\njam,5");
  await user.reads(page.getByRole("alert"), /orders\.csv was not confirmed/);
  assert.equal(await waiting(), 2);

  await page.reload();
  await send("tea,4\njam,6");
  await user.sees("Added 2 rows from orders.csv");
  assert.equal(await waiting(), 4, "other rows under the same name and size are another file");
  await send("tea,3\njam,5");
  await user.sees("The 2 rows of orders.csv had already arrived, so none were added again");
  assert.equal(await waiting(), 4);
  await send("tea,3\njam,5");
  await user.sees("Added 2 rows from orders.csv");
  assert.equal(await waiting(), 6, "a confirmed file can be sent twice");
});

consoleTest("a file that is refused after the user has left its page is reported", { sql: ORDERS }, async (user) => {
  const { page } = user;
  let hold;
  const held = new Promise((resolve) => (hold = resolve));
  await page.route("**/v1/streams/orders", hold);
  await user.visit("streams/orders");
  await page.getByLabel("Drop a file here").setInputFiles(file("bad.csv", "item,amount\nno,many\n"));
  const request = await held;
  await page.getByRole("link", { name: "Overview" }).click();
  await user.region("Graph").waitFor();
  await request.continue();
  await user.reads(page.getByRole("status"), /^Stream orders: The file bad\.csv was refused/);
  await user.visit("streams/orders");
  await user.reads(page.getByRole("alert"), /bad\.csv was refused.*Line 2/);
});
