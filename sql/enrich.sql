-- Revenue so far per category: a stream of orders joined to reference data, with each sale written as Parquet.
-- From the repository's root: `tidemill run sql/enrich.sql`
CREATE STREAM orders (order_id BIGINT, product_id BIGINT, quantity INT)
WITH (connector = 'files', format = 'json', path = 'sql/data/orders*.json');

-- `REFRESH TABLE products` reads the file again.
CREATE EXTERNAL TABLE products (product_id BIGINT, name VARCHAR, category VARCHAR, price DECIMAL(10, 2))
STORED AS CSV LOCATION 'sql/data/products.csv' OPTIONS ('format.has_header' 'true');

-- The join is inside RUNNING, so an order keeps the price that it had when it arrived.
CREATE VIEW sales AS
SELECT coalesce(category, 'unknown') AS category, quantity, quantity * price AS amount
FROM orders LEFT JOIN products USING (product_id);

CREATE QUERY revenue AS
SELECT category, count(*) AS orders, sum(quantity) AS items, sum(amount) AS revenue
FROM RUNNING(sales)
GROUP BY category;

-- The files hold the sales and not the totals, which every batch restates.
CREATE QUERY new_sales AS SELECT * FROM sales;
CREATE SINK on_disk FROM new_sales WITH (connector = 'files', format = 'parquet', path = 'out/sales');

SELECT * FROM revenue ORDER BY category;
