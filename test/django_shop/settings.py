"""A small Django project on a versioned table.  PGHOST names the server."""

import os

SECRET_KEY = "not a secret"
INSTALLED_APPS = ["shop"]
MIDDLEWARE = ["shop.middleware.versioning_context"]
ROOT_URLCONF = "shop.views"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
USE_TZ = True
DATABASES = {"default": {"ENGINE": "django.db.backends.postgresql",
                         "NAME": os.environ["PGDATABASE"]}}
