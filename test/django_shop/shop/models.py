from django.db import models


class Product(models.Model):
    title = models.CharField(max_length=40)
    price = models.IntegerField(default=5)
    tags = models.ManyToManyField("Tag")


class Tag(models.Model):
    id = models.BigAutoField(primary_key=True)
    name = models.CharField(max_length=20, unique=True)
