from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("shop", "0001_initial")]
    operations = [
        migrations.AddField("Product", "price",
                            models.IntegerField(default=5)),
        migrations.RenameField("Product", "name", "title"),
        migrations.AlterField("Product", "title",
                              models.CharField(max_length=40)),
        migrations.RemoveField("Product", "colour"),
    ]
