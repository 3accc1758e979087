-- Sums by page the JSON clicks in the files of an HDFS folder, and writes each new total to Parquet in another.
-- `tidemill serve --allow-path hdfs://namenode:8020 --file sql/connectors/hdfs.sql`
CREATE STREAM clicks (url VARCHAR, amount BIGINT)
WITH (connector = 'files', path = 'hdfs://namenode:8020/in', format = 'json');

CREATE QUERY totals AS SELECT url, sum(amount) AS total FROM RUNNING(clicks) GROUP BY url;
CREATE QUERY moved AS SELECT url, total FROM CHANGES(totals) WHERE _op = 'insert';

-- A page's current total is its row with the latest _batch_time. Do not sum the rows.
CREATE SINK to_hdfs FROM moved WITH (format = 'parquet', path = 'hdfs://namenode:8020/out');
