from django.http import HttpResponse
from django.urls import path

from .models import Product


def set_price(request, product, price):
    Product.objects.filter(pk=product).update(price=price)
    return HttpResponse()


urlpatterns = [path("price/<int:product>/<int:price>", set_price)]
