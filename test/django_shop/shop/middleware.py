import json

from django.db import connection, transaction


def versioning_context(get_response):
    """Run each request in a transaction that says where it came from."""
    def middleware(request):
        with transaction.atomic(), connection.cursor() as cursor:
            cursor.execute("SELECT mvbt.set_context(%s)",
                           [json.dumps({"path": request.path})])
            return get_response(request)

    return middleware
