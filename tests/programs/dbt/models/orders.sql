{{ config(materialized='table') }}

with orders as (select * from {{ ref('stg_orders') }}),

final as (
    select orders.order_id, customers.country, orders.price * rates.rate as amount
    from orders
    join {{ ref('rates') }} as rates on rates.currency = orders.currency
    join {{ ref('stg_customers') }} as customers on customers.customer_id = orders.customer_id
)

select * from final
