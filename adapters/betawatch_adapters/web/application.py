"""The web application, less its routes: the static files and the wording of errors."""

from importlib import metadata

from fastapi import APIRouter, FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse
from fastapi.staticfiles import StaticFiles
from starlette.middleware.gzip import GZipMiddleware

from betawatch.errors import BetawatchError
from betawatch_adapters.formats.content import MAX_BYTES
from betawatch_adapters.web.templating import PLOTLY, PLOTLY_NAME, STATIC


def application(*routers: APIRouter, logins: bool) -> FastAPI:
    app = FastAPI(
        title="betawatch",
        version=metadata.version("betawatch"),
        docs_url=None,  # These two pages need the internet.
        redoc_url=None,
        max_body_size=MAX_BYTES,
        generate_unique_id_function=lambda route: route.name,
    )
    app.add_middleware(GZipMiddleware, compresslevel=5)
    for router in routers:
        app.include_router(router)

    @app.get(f"/static/{PLOTLY_NAME}", include_in_schema=False)
    def plotly() -> FileResponse:
        return FileResponse(PLOTLY, headers={"Cache-Control": "max-age=31536000, immutable"})

    app.mount("/static", StaticFiles(directory=STATIC))

    @app.exception_handler(BetawatchError)
    def refuse(_request: Request, error: BetawatchError) -> JSONResponse:
        return JSONResponse({"detail": str(error)}, 422)

    @app.exception_handler(RequestValidationError)
    def explain(_request: Request, error: RequestValidationError) -> JSONResponse:
        lines = [
            f"{'.'.join(map(str, each['loc'][1:] or each['loc']))}: {each['msg']}."
            for each in error.errors()
        ]
        return JSONResponse({"detail": "\n".join(lines)}, 422)

    if logins:
        description = app.openapi()
        description["components"]["securitySchemes"] = {"user": {"type": "http", "scheme": "basic"}}
        description["security"] = [{"user": []}]
    return app
