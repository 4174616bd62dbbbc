from django.db import connection
from django.test import TestCase, TransactionTestCase

from .models import Product


def ask(query, *params):
    with connection.cursor() as cursor:
        cursor.execute(query, params)
        return cursor.fetchall()


class RolledBack(TestCase):
    def test_travel_shows_the_old_price(self):
        ask("SELECT set_config('mvbt.testing', 'on', true)")
        product = Product.objects.create(title="tea", price=1)
        [[before]] = ask("SELECT mvbt.stamp_now()")
        self.client.post(f"/price/{product.pk}/2")
        ask("SELECT mvbt.stamp_now()")

        ask("SELECT mvbt.travel_to(%s)", before)
        self.assertEqual(Product.objects.get().price, 1)
        ask("SELECT mvbt.travel_to(NULL)")
        self.assertEqual(Product.objects.get().price, 2)


class Committed(TransactionTestCase):
    def setUp(self):
        ask("SELECT mvbt.reset_history('shop_product')")

    def test_a_request_leaves_its_context(self):
        product = Product.objects.create(title="tea")
        url = f"/price/{product.pk}/9"
        self.client.post(url)
        self.assertEqual(
            ask("SELECT op, context ->> 'path' FROM shop_product_changes()"
                " ORDER BY stamp"),
            [("INSERT", None), ("UPDATE", url)])

    def test_each_test_starts_afresh(self):
        self.assertEqual(ask("SELECT * FROM shop_product_history"), [])
