"""An OpenADR 3 server that checks each request, and each answer, against the standard's schemas."""

from functools import cache
from urllib.parse import parse_qsl

import yaml
from jsonschema import Draft4Validator

from tests.support.environment import shared_file

CLIENT, SECRET = "feeder-7", "s3cr3t +/&é"
_CREATED = "2026-01-01T00:00:00Z"


@cache
def specification(version):
    text = shared_file(f"data/openadr/openapi-{version}.yaml").read_text()
    return _as_json_schema(yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)))


def _as_json_schema(part):
    """OpenAPI 3.0 has `nullable` where JSON Schema has a type."""
    if isinstance(part, list):
        return list(map(_as_json_schema, part))
    if not isinstance(part, dict):
        return part
    part = {key: _as_json_schema(value) for key, value in part.items()}
    return {"anyOf": [{"type": "null"}, part]} if part.pop("nullable", False) is True else part


def event(name, kind, start, values, length="PT1H", units="KW", **fields):
    descriptor = {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": kind, "units": units}
    if kind.endswith("PRICE"):
        descriptor |= {"units": "KWH", "currency": "EUR"}
    return {
        "id": name,
        "objectType": "EVENT",
        "createdDateTime": _CREATED,
        "modificationDateTime": _CREATED,
        "programID": "44",
        "payloadDescriptors": [descriptor],
        "intervalPeriod": {"start": f"{start:%Y-%m-%dT%H:%M:%SZ}", "duration": length},
        "intervals": [
            {"id": n, "payloads": [{"type": kind, "values": [value]}]}
            for n, value in enumerate(values)
        ],
    } | fields


class Vtn:
    """Give it to `answering`. It serves at most `page_size` events at a time."""

    def __init__(self, version, page_size=50):
        self.version, self.spec, self.page_size = version, specification(version), page_size
        self.events, self.tokens, self.issued, self.life_s, self.outage = [], set(), 0, 3600, None

    def __call__(self, asked):
        if self.outage:
            return self.outage
        path = asked.path.removeprefix("/openadr3")
        if path not in self.spec["paths"]:
            assert (self.version, path) == ("3.0.1", "/auth/server"), "only a probe for 3.1"
            return 404, b""
        operation = self.spec["paths"][path][asked.method.lower()]
        query = self._parameters(operation, asked)
        status, body = self._answer(path, asked, query, self._form(operation, asked))
        response = operation["responses"][str(status)]
        if "$ref" in response:
            response = self.spec["components"]["responses"][response["$ref"].rpartition("/")[2]]
        self.check(body, response["content"]["application/json"]["schema"])
        return status, body

    def check(self, value, schema):
        Draft4Validator(schema | {"components": self.spec["components"]}).validate(value)

    def _parameters(self, operation, asked):
        declared = {each["name"]: each["schema"] for each in operation.get("parameters", [])}
        found = {}
        for name, texts in asked.query.items():
            kind = declared[name].get("type")
            read = {"integer": int, "boolean": {"true": True, "false": False}.get}.get(kind, str)
            found[name] = texts if kind == "array" else read(asked[name])
            self.check(found[name], declared[name])
        return found

    def _form(self, operation, asked):
        if "requestBody" not in operation:
            assert not asked.body
            return None
        form = dict(parse_qsl(asked.body.decode(), strict_parsing=True))
        self.check(
            form, operation["requestBody"]["content"][asked.headers["Content-Type"]]["schema"]
        )
        return form

    def _answer(self, path, asked, query, form):
        if path == "/auth/server":
            return 200, {"tokenURL": f"http://{asked.headers['Host']}/openadr3/auth/token"}
        if path == "/auth/token":
            if (form["client_id"], form["client_secret"]) != (CLIENT, SECRET):
                said = f"{form['client_secret']} is not the secret"
                return 400, {"error": "invalid_client", "error_description": said}
            self.issued += 1
            self.tokens.add(token := f"token-{self.issued}")
            return 200, {"access_token": token, "token_type": "Bearer", "expires_in": self.life_s}
        assert path == "/events"
        if asked.headers["Authorization"] not in {f"Bearer {token}" for token in self.tokens}:
            return 403 if self.version == "3.0.1" else 401, {"title": "The token is not valid"}
        events = [e for e in self.events if query.get("programID") in (None, e["programID"])]
        return 200, events[query.get("skip", 0) :][: min(query.get("limit", 50), self.page_size)]
