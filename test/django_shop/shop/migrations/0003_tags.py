from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("shop", "0002_reshape")]
    operations = [
        migrations.CreateModel("Tag", [
            ("id", models.AutoField(primary_key=True)),
            ("name", models.CharField(max_length=20, unique=True))]),
        migrations.AddField("Product", "tags", models.ManyToManyField("Tag")),
        migrations.AlterField("Tag", "id",
                              models.BigAutoField(primary_key=True)),
    ]
