"""nginx as a site's cache: what a user would run in place of a proxy."""

from pathlib import Path

from mininet.node import Host

from patchcast_mininet import ORIGIN_PORT, PROXY_PORT, Daemon, Lab

# nginx enforces max_size only when its cache manager wakes, which is every ten seconds unless an entry expires sooner.
# That is a large part of a short video. So each request also touches the cache `tick`, whose entry is about to expire.
SETTINGS = """
daemon off; user root; pid nginx.pid; error_log stderr notice;
events {{ worker_connections 10000; }}
http {{
    access_log off;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    proxy_cache_path slices keys_zone=slices:64m max_size={size} inactive=1d use_temp_path=off;
    proxy_cache_path hashes keys_zone=hashes:1m inactive=1d use_temp_path=off;
    proxy_cache_path tick keys_zone=tick:1m inactive=1s use_temp_path=off;
    proxy_cache_valid 200 206 1d;
    proxy_cache_lock on;
    proxy_ignore_headers Cache-Control;
    proxy_http_version 1.1;
    upstream origin {{ server {origin}; keepalive 32; }}
    server {{
        listen {port};
        location / {{ proxy_pass http://origin; }}
        location ~ /hashes/ {{ proxy_cache hashes; proxy_pass http://origin; }}
        location = /tick {{ internal; proxy_cache tick; proxy_cache_key tick; proxy_set_header Range ""; proxy_pass http://origin/healthz; }}
        location ~ /data$ {{
            mirror /tick;
            slice {slice};
            proxy_cache {cache};
            proxy_cache_key $uri$slice_range;
            proxy_set_header Range {range};
            proxy_set_header Connection "";
            proxy_pass http://origin;
        }}
    }}
}}
"""


def start(lab: Lab, host: Host, origin_address: str, size: int, slice_size: int) -> Daemon:
    folder = lab.folder / host.name
    folder.mkdir()
    # With no cache, slices would only make each request fetch more than it has asked for.
    caching = {"cache": "slices", "slice": slice_size, "range": "$slice_range"} if size else {"cache": "off", "slice": 0, "range": "$http_range"}
    settings = SETTINGS.format(size=size, origin=f"{origin_address}:{ORIGIN_PORT}", port=PROXY_PORT, **caching)
    (folder / "nginx.conf").write_text(settings)
    return lab.server(host, PROXY_PORT, ["nginx", "-p", str(folder), "-e", "stderr", "-c", "nginx.conf"], ready="start worker processes")


def held(lab: Lab, host: Host) -> int:
    """Return the bytes in a host's cache. nginx evicts once a second, so that can be over its size."""
    return sum(size_of(path) for path in (lab.folder / host.name / "slices").iterdir())


def size_of(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:  # it has just been evicted
        return 0
