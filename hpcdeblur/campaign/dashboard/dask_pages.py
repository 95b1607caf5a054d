"""Dask's own pages. Bokeh takes most of a second to import, so they load at the first visit."""

import asyncio
import importlib
import sys

from distributed import Scheduler
from tornado import web

_MODULE = "distributed.dashboard.scheduler"


def load_on_first_visit(scheduler: Scheduler) -> None:
    routes = scheduler.http_application

    class Loader(web.RequestHandler):
        async def get(self) -> None:
            pages = await asyncio.to_thread(importlib.import_module, _MODULE)
            if stand_in in routes.applications:
                routes.applications.remove(stand_in)
                link_to_campaign(scheduler)
                pages.connect(routes, scheduler.http_server, scheduler)
            self.redirect("/" + (self.request.uri or "").lstrip("/\\"))

    stand_in = web.Application([(r"/(?!favicon).*", Loader)])
    routes.add_application(stand_in)


def link_to_campaign(scheduler: Scheduler) -> None:
    """Put the campaign first in the bar of Dask's pages, if they are loaded."""
    if variables := getattr(sys.modules.get(_MODULE), "template_variables", None):
        names = variables(scheduler)["pages"]
        if "campaign" not in names:
            names.insert(0, "campaign")
