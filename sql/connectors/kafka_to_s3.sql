-- Sums the JSON clicks of a Kafka topic by page, and writes each new total to Parquet in S3, exactly once.
-- With AWS credentials set: `tidemill serve --allow-path s3://lake --file sql/connectors/kafka_to_s3.sql`
CREATE STREAM clicks (url VARCHAR, amount BIGINT)
WITH (connector = 'kafka', brokers = 'kafka:9092', topics = 'clicks', format = 'json');

CREATE QUERY totals AS SELECT url, sum(amount) AS total FROM RUNNING(clicks) GROUP BY url;
CREATE QUERY moved AS SELECT url, total FROM CHANGES(totals) WHERE _op = 'insert';

-- A page's current total is its row with the latest _batch_time. Do not sum the rows.
CREATE SINK lake FROM moved WITH (format = 'parquet', path = 's3://lake/totals', roll_interval = '10 seconds');
