-- Averages per minute of event time, with late rows kept in files and a sensor's wrong clock kept out.
-- From the repository's root: `tidemill run sql/event_time.sql`

-- Without `max_time_jump`, one row from the far future would close every window and make all later rows late.
CREATE STREAM readings (sensor VARCHAR, celsius DOUBLE, ts TIMESTAMP, WATERMARK FOR ts AS ts - INTERVAL '10 seconds')
WITH (connector = 'files', path = 'sql/data/readings.csv', max_rate = 3, max_time_jump = '1 hour');

-- A window is reported once, when the watermark reaches its end.
CREATE QUERY per_minute AS
SELECT window_start, count(*) AS readings, avg(celsius) AS celsius
FROM TUMBLE(readings, ts, '1 minute') GROUP BY window_start;

-- The rows behind the watermark. One whose window is still open is counted there as well.
CREATE QUERY late AS SELECT * FROM LATE(readings);
CREATE SINK late_files FROM late WITH (connector = 'files', format = 'json', path = 'out/late');

CREATE QUERY refused AS SELECT raw, error FROM REJECTED(readings);

SELECT * FROM RUNNING(per_minute) ORDER BY window_start;
SELECT * FROM RUNNING(late) ORDER BY ts;
SELECT raw FROM RUNNING(refused) ORDER BY raw;
