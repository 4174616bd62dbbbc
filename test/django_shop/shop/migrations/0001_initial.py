from django.db import migrations, models


class Migration(migrations.Migration):
    operations = [
        migrations.CreateModel("Product", [
            ("id", models.BigAutoField(primary_key=True)),
            ("name", models.CharField(max_length=20)),
            ("colour", models.TextField(null=True))]),
        migrations.RunSQL("CREATE EXTENSION IF NOT EXISTS mvbt",
                          migrations.RunSQL.noop),
        migrations.RunSQL(
            "SELECT mvbt.enable_schema_versioning('public',"
            " '{django_migrations}')",
            "SELECT mvbt.disable_schema_versioning('public')"),
    ]
