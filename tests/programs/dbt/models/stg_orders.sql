with orders as (select * from {{ source('shop', 'orders') }})

select id as order_id, customer_id, status, currency, price
from orders
where status <> 'cancelled'
