-- Every bid, written to CSV files in a folder for each minute.
CREATE QUERY q10 AS
SELECT auction, bidder, price, date_time, extra, to_char(date_time, '%Y-%m-%d') AS dt, to_char(date_time, '%H:%M') AS hm
FROM bid;

CREATE SINK q10 FROM q10
WITH (connector = 'files', format = 'csv', path = 'out/q10', partition_by = 'dt, hm', roll_interval = '1 minute');
