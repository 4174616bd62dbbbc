from django.db import models


class Product(models.Model):
    title = models.CharField(max_length=40)
    price = models.IntegerField(default=5)
