"""Scrapes a URL with the Prometheus client's strict parser, and prints the samples as JSON."""

import json
import sys
from urllib.request import ProxyHandler, build_opener

from prometheus_client.openmetrics.parser import text_string_to_metric_families

with build_opener(ProxyHandler({})).open(sys.argv[1], timeout=60) as reply:
    families = text_string_to_metric_families(reply.read().decode())
    samples = [sample._asdict() for family in families for sample in family.samples]
    print(json.dumps({"type": reply.headers.get_content_type(), "samples": samples}))
