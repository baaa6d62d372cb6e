openapi: 3.0.3
info:
  title: Patchcast
  version: "1"
  license: {name: MIT}
  description: >-
    The HTTP API of the origin and the proxy. A route's tags say which daemon has it. Fields are only ever added, so
    ignore those that you do not know. Times are relative, so hosts need no common clock. A daemon that has no token
    asks for none.
servers:
  - {url: "http://127.0.0.1:8400", description: An origin}
  - {url: "http://127.0.0.1:8401", description: A proxy}
tags: [{name: origin}, {name: proxy}]
security: [{token: []}, {watchToken: []}, {password: []}]
paths:
  /healthz:
    get:
      tags: [origin, proxy]
      summary: Check health
      description: >-
        The answer is 503 until the origin has indexed its library or the proxy can take a viewer, and while the
        daemon is stuck.
      security: []
      responses:
        "200": {description: "The daemon is ready."}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/status:
    get:
      tags: [origin, proxy]
      summary: Get counts, alerts and progress
      security: [{token: []}, {password: []}]
      responses:
        "200":
          description: "The status of the origin, or of the proxy."
          content:
            application/json:
              schema:
                anyOf: [{$ref: "#/components/schemas/OriginStatus"}, {$ref: "#/components/schemas/ProxyStatus"}]
        default: {$ref: "#/components/responses/Refusal"}
  /metrics:
    get:
      tags: [origin, proxy]
      summary: Get Prometheus metrics
      description: >-
        metrics.md lists them.
      security: [{token: []}, {password: []}]
      responses:
        "200":
          description: "The metrics."
          content: {text/plain: {}}
        default: {$ref: "#/components/responses/Refusal"}
  /:
    get:
      tags: [origin, proxy]
      summary: Show the operator's page
      description: >-
        A browser that has only the watch token is redirected to /watch.
      security: [{token: []}, {password: []}]
      responses:
        "200":
          description: "The page."
          content: {text/html: {}}
        default: {$ref: "#/components/responses/Refusal"}
  /page.json:
    get:
      tags: [origin, proxy]
      summary: Get the data of the operator's page
      description: >-
        Only the page should use this route, which may change.
      security: [{token: []}, {password: []}]
      responses:
        "200":
          description: "The data."
          content: {application/json: {}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/videos:
    get:
      tags: [origin, proxy]
      summary: List the videos and events
      responses:
        "200":
          description: "Their manifests."
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Manifest"}}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/manifest:
    get:
      tags: [origin, proxy]
      summary: Describe one video
      parameters:
        - $ref: "#/components/parameters/queryID"
        - {name: v, in: query, schema: {type: string}, description: "Describe this version, if it is a rendition or an earlier event of the id. Otherwise the answer is 410."}
      responses:
        "200":
          description: "The manifest."
          content: {application/json: {schema: {$ref: "#/components/schemas/Manifest"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/subtitles:
    get:
      tags: [origin, proxy]
      summary: Get a video's subtitles
      parameters:
        - $ref: "#/components/parameters/queryID"
      responses:
        "200":
          description: "The tracks."
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Track"}}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/picture:
    get:
      tags: [origin, proxy]
      summary: Get a video's picture for the library's page
      parameters:
        - $ref: "#/components/parameters/queryID"
      responses:
        "200":
          description: "The image."
          content: {"image/*": {}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/playlist.m3u:
    get:
      tags: [origin, proxy]
      summary: List every video's URL for a television
      description: >-
        A proxy lists the play route, with keys if it has a token. The origin lists the data route.
      responses:
        "200":
          description: "The playlist."
          content: {audio/x-mpegurl: {}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/videos/{id}/data:
    get:
      tags: [origin, proxy]
      summary: Download a video
      description: >-
        The file comes at full speed, with Range and ETag, and shares no stream. It is never replaced by a rendition.
      security: [{token: []}, {watchToken: []}, {password: []}, {key: []}]
      parameters:
        - $ref: "#/components/parameters/id"
      responses:
        "200":
          description: "The file."
          content: {"*/*": {}}
        "206":
          description: "The ranges. Several come as multipart/byteranges."
          content: {"*/*": {}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/videos/{id}/play:
    get:
      tags: [proxy]
      summary: Play a video
      description: >-
        The file comes at the pace of play, with Range, from the site's shared streams. An event starts at its live
        edge.
      security: [{token: []}, {watchToken: []}, {password: []}, {key: []}]
      parameters:
        - $ref: "#/components/parameters/id"
      responses:
        "200":
          description: "The file."
          content: {"*/*": {}}
        "206":
          description: "The ranges. Several come as multipart/byteranges."
          content: {"*/*": {}}
        "3XX": {description: "The site plays another rendition."}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/videos/{id}/play.ts:
    get:
      tags: [proxy]
      summary: Play a video, under a name that FFmpeg accepts for HLS segments
      security: [{token: []}, {watchToken: []}, {password: []}, {key: []}]
      parameters:
        - $ref: "#/components/parameters/id"
      responses:
        "200":
          description: "The file."
          content: {"*/*": {}}
        "206":
          description: "The ranges. Several come as multipart/byteranges."
          content: {"*/*": {}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/videos/{id}/index.m3u8:
    get:
      tags: [proxy]
      summary: Play an MPEG-TS as HLS, in byte ranges of play.ts
      security: [{token: []}, {watchToken: []}, {password: []}, {key: []}]
      parameters:
        - $ref: "#/components/parameters/id"
        - {name: viewer, in: query, schema: {type: string}, description: "A name for this viewer, which the URLs of the segments then carry."}
      responses:
        "200":
          description: "The playlist."
          content: {application/vnd.apple.mpegurl: {}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/videos/{id}/stream.m3u8:
    get:
      tags: [proxy]
      summary: Play an MPEG-TS as HLS, in fragmented MP4
      security: [{token: []}, {watchToken: []}, {password: []}, {key: []}]
      parameters:
        - $ref: "#/components/parameters/id"
        - {name: viewer, in: query, schema: {type: string}, description: "A name for this viewer, which the URLs of the segments then carry."}
      responses:
        "200":
          description: "The playlist."
          content: {application/vnd.apple.mpegurl: {}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/videos/{id}/pace:
    post:
      tags: [proxy]
      summary: Report a page's speed and position
      description: >-
        Only the pages should use this route and their others under /v1/videos/{id}/, such as part, picture and
        subtitles.vtt. They may change.
      security: [{token: []}, {watchToken: []}, {password: []}, {key: []}]
      parameters:
        - $ref: "#/components/parameters/id"
      requestBody:
        required: true
        content: {application/json: {}}
      responses:
        "200":
          description: "What the page needs to know."
          content: {application/json: {}}
        default: {$ref: "#/components/responses/Refusal"}
  /watch:
    get:
      tags: [proxy]
      summary: Show the library's page
      responses:
        "200":
          description: "The page."
          content: {text/html: {}}
        default: {$ref: "#/components/responses/Refusal"}
  /watch/{id}:
    get:
      tags: [origin, proxy]
      summary: Show a video's page
      description: >-
        The origin redirects to the page at the viewer's site. If it knows none that is up, it shows a list of the
        sites.
      security: [{token: []}, {watchToken: []}, {password: []}, {key: []}]
      parameters:
        - $ref: "#/components/parameters/id"
        - {name: t, in: query, schema: {type: number}, description: "Begin at this second."}
        - {name: mute, in: query, schema: {type: string}, description: "Begin without sound."}
        - {name: site, in: query, schema: {type: string}, description: "At the origin, the site to go to."}
      responses:
        "200":
          description: "The page."
          content: {text/html: {}}
        "302": {description: "The page at the viewer's site."}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/renditions:
    get:
      tags: [proxy]
      summary: Get a video's renditions, and the site's choice
      description: >-
        A viewer asks about once a second.
      parameters:
        - $ref: "#/components/parameters/queryID"
      responses:
        "200":
          description: "The renditions."
          content: {application/json: {schema: {$ref: "#/components/schemas/Renditions"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/links:
    post:
      tags: [origin, proxy]
      summary: Make a link to one video
      description: >-
        The answer has paths with a signed key. At the origin, page leads to the viewer's own site, and play is the
        data route.
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/LinkRequest"}}}
      responses:
        "200":
          description: "The link."
          content: {application/json: {schema: {$ref: "#/components/schemas/Link"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/versions/{version}/data:
    get:
      tags: [origin, proxy]
      summary: Fetch ranges of a version
      description: >-
        Patches, repairs and cache fills use this route. A request may have up to 256 ranges. While its WAN link
        delays the video, a proxy adds the header Patchcast-Notice, with a sentence for the viewer. A 503 with "full"
        is then no failure, and the caller should keep asking.
      parameters:
        - $ref: "#/components/parameters/version"
        - {name: Patchcast-Lease, in: header, schema: {type: string}, description: "The request is a repair of this lease's stream."}
        - {name: Patchcast-Parity, in: header, schema: {type: string}, description: "With ?1, the caller accepts parity, and names only as many packets of each stripe as it lacks."}
        - {name: Priority, in: header, schema: {type: string}, description: "With u=7 (RFC 9218), the request fills a cache, and its answer gets a lower DSCP."}
      responses:
        "200":
          description: "The file."
          content: {"*/*": {}}
        "204": {description: "The repair has been multicast, or the packets were late and have now been sent."}
        "206":
          description: "The ranges. Several come as multipart/byteranges."
          content: {"*/*": {}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/versions/{version}/hashes/{n}:
    get:
      tags: [origin, proxy]
      summary: Get a page of block hashes
      parameters:
        - $ref: "#/components/parameters/version"
        - {name: "n", in: path, required: true, schema: {type: integer}, description: "The page, from 0."}
      responses:
        "200":
          description: "Up to 256 SHA-256 values, as raw bytes."
          content: {application/octet-stream: {}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/versions/{version}/start/{n}:
    get:
      tags: [origin, proxy]
      summary: Find where to begin, to play from a second
      parameters:
        - $ref: "#/components/parameters/version"
        - {name: "n", in: path, required: true, schema: {type: integer}, description: "The second."}
      responses:
        "200":
          description: "The offset."
          content: {application/json: {schema: {$ref: "#/components/schemas/Start"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/versions/{version}/curve:
    get:
      tags: [origin, proxy]
      summary: Get how many bytes a player has used at each time
      parameters:
        - $ref: "#/components/parameters/version"
      responses:
        "200":
          description: "The curve, with up to 513 offsets."
          content: {application/json: {schema: {$ref: "#/components/schemas/Curve"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/versions/{version}/segments:
    get:
      tags: [origin, proxy]
      summary: List where an MPEG-TS can be cut
      parameters:
        - $ref: "#/components/parameters/version"
        - {name: skip, in: query, schema: {type: integer}, description: "Leave out this many from the start."}
        - {name: mid, in: query, schema: {type: string}, description: "Also list the cuts within long segments, which have no keyframe."}
      responses:
        "200":
          description: "The segments."
          content: {application/json: {schema: {$ref: "#/components/schemas/Segments"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/versions/{version}/growth:
    get:
      tags: [origin, proxy]
      summary: Follow a live event
      description: >-
        The response lasts as long as the event. It has a line of JSON each time that blocks have been multicast.
      parameters:
        - $ref: "#/components/parameters/version"
        - {name: from, in: query, schema: {type: integer}, description: "The first block whose hash is wanted."}
      responses:
        "200":
          description: "The lines."
          content: {application/json: {schema: {$ref: "#/components/schemas/Growth"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/versions/{version}/recheck/{n}:
    post:
      tags: [proxy]
      summary: Report that a block failed its hash
      parameters:
        - $ref: "#/components/parameters/version"
        - {name: "n", in: path, required: true, schema: {type: integer}, description: "The block."}
      responses:
        "204": {description: "The proxy has checked its copies, and has dropped any that is wrong."}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/leases:
    post:
      tags: [origin, proxy]
      summary: Take a lease on a stream
      description: >-
        protocol.md explains leases.
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/LeaseRequest"}}}
      responses:
        "200":
          description: "The lease."
          content: {application/json: {schema: {$ref: "#/components/schemas/Lease"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/leases/{id}:
    delete:
      tags: [origin, proxy]
      summary: End a lease
      parameters:
        - {name: id, in: path, required: true, schema: {type: string}, description: "The lease."}
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/Renewal"}}}
      responses:
        "204": {description: "The lease has ended."}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/leases/{id}/wants:
    put:
      tags: [origin, proxy]
      summary: Ask an on-demand stream for blocks
      parameters:
        - {name: id, in: path, required: true, schema: {type: string}, description: "The lease."}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Wants"}}}
      responses:
        "200":
          description: "The blocks that the caller must fetch instead."
          content: {application/json: {schema: {$ref: "#/components/schemas/Unicast"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/renewals:
    post:
      tags: [origin, proxy]
      summary: Renew leases
      parameters:
        - {name: check, in: query, schema: {type: string}, description: "The caller is a proxy that checks a standby. The answer then has videos, events and orders."}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Renewal"}}}
      responses:
        "200":
          description: "The leases that had already ended."
          content: {application/json: {schema: {$ref: "#/components/schemas/Renewed"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/probes:
    post:
      tags: [origin, proxy]
      summary: Start the test multicast of patchcast doctor
      responses:
        "200":
          description: "The stream to join."
          content: {application/json: {schema: {$ref: "#/components/schemas/Probe"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/presences:
    post:
      tags: [proxy]
      summary: Report what a client's player has shown
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Presence"}}}
      responses:
        "200":
          description: "When to report again."
          content: {application/json: {schema: {$ref: "#/components/schemas/PresenceAnswer"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/desks:
    post:
      tags: [proxy]
      summary: Announce that client web runs on the caller's host
      description: >-
        An announcement is valid for 45 s.
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/DeskAnnouncement"}}}
      responses:
        "200":
          description: "A rehearsal, if one is about to begin."
          content: {application/json: {schema: {$ref: "#/components/schemas/DeskAnswer"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/live/{id}:
    put:
      tags: [origin]
      summary: Publish a live event
      security: [{publishToken: []}, {password: []}]
      parameters:
        - $ref: "#/components/parameters/id"
        - {name: hold, in: query, schema: {type: string}, description: "The event waits a minute for its encoder after the body has ended."}
      requestBody:
        required: true
        content: {video/mp2t: {}}
      responses:
        "2XX": {description: "The body has ended, and is recorded."}
        default: {$ref: "#/components/responses/Refusal"}
    post:
      tags: [origin]
      summary: Publish a live event
      security: [{publishToken: []}, {password: []}]
      parameters:
        - $ref: "#/components/parameters/id"
        - {name: hold, in: query, schema: {type: string}, description: "The event waits a minute for its encoder after the body has ended."}
      requestBody:
        required: true
        content: {video/mp2t: {}}
      responses:
        "2XX": {description: "The body has ended, and is recorded."}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/commands:
    post:
      tags: [origin]
      summary: Pin, unpin, withdraw or restore a video
      security: [{publishToken: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Command"}}}
      responses:
        "200":
          description: "The video's pins, and whether it is withdrawn."
          content: {application/json: {schema: {$ref: "#/components/schemas/OrderStatus"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/rehearsals:
    post:
      tags: [origin]
      summary: Rehearse an event
      description: >-
        The answer comes within 15 s.
      security: [{publishToken: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/RehearsalRequest"}}}
      responses:
        "200":
          description: "A verdict on each site."
          content: {application/json: {schema: {$ref: "#/components/schemas/Rehearsed"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/audience:
    get:
      tags: [origin]
      summary: Get the report on a video's audience
      security: [{token: []}, {publishToken: []}, {password: []}]
      parameters:
        - $ref: "#/components/parameters/queryID"
        - {name: format, in: query, schema: {type: string}, description: "json, the default, or csv."}
      responses:
        "200":
          description: "The report."
          content: {application/json: {schema: {$ref: "#/components/schemas/AudienceReport"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /report:
    get:
      tags: [origin]
      summary: Show that report as a page
      security: [{token: []}, {publishToken: []}, {password: []}]
      parameters:
        - $ref: "#/components/parameters/queryID"
      responses:
        "200":
          description: "The page."
          content: {text/html: {}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/reports:
    post:
      tags: [origin]
      summary: Report a proxy's demand, cache and viewers
      description: >-
        protocol.md explains reports.
      security: [{token: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Report"}}}
      responses:
        "200":
          description: "The origin's directions."
          content: {application/json: {schema: {$ref: "#/components/schemas/Directions"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/orders:
    post:
      tags: [origin]
      summary: Exchange pins and withdrawals
      description: >-
        Proxies carry orders between origins. Of two orders on one thing, the later one holds. The origin ignores an
        order that the publish token has not signed.
      security: [{token: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Order"}}}}
      responses:
        "200":
          description: "All of the origin's orders."
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Order"}}}}
        default: {$ref: "#/components/responses/Refusal"}
components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: "The daemon's --token-file."}
    watchToken: {type: http, scheme: bearer, description: "A proxy's --watch-token-file."}
    publishToken: {type: http, scheme: bearer, description: "The origin's --publish-token-file."}
    password:
      type: http
      scheme: basic
      description: >-
        One of the route's tokens as the password, with any user name. It is accepted for GET, for publishing, and from
        a caller whose User-Agent is patchcast/2.
    key: {type: apiKey, in: query, name: key, description: "A signed key for one video, from /v1/links."}
  parameters:
    id: {name: id, in: path, required: true, schema: {type: string}, description: "The video's id, percent-encoded."}
    queryID: {name: id, in: query, required: true, schema: {type: string}, description: "The video's id."}
    version: {name: version, in: path, required: true, schema: {type: string}, description: "From the manifest."}
  responses:
    Refusal:
      description: |
        | Status | Meaning |
        |---|---|
        | 400 | The request is malformed |
        | 401 | The token is missing or wrong |
        | 403 | The key has expired, or is for another video |
        | 404 | There is no such video. The message names the nearest id |
        | 409 | Another proxy has this name, or another publisher or video has this id |
        | 410 | This version has left the library, or the id is withdrawn |
        | 413, 416 | The request exceeds a limit in security.md |
        | 502 | The proxy needs the origin for this, and cannot reach it |
        | 503 | The daemon is starting, stopping or full, its link is full, or a file has just changed. See Retry-After |
        | 507 | The disk of recordings is full |
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
  # The rest comes from the Go types and their comments: go test ./test -run OpenAPI -update
  schemas:
    Activity:
      type: object
      properties:
        viewers: {type: integer}
        people: {$ref: "#/components/schemas/Watching"}
        sent: {$ref: "#/components/schemas/Sent"}
        plain_unicast_bytes: {type: integer}
        receivers: {$ref: "#/components/schemas/Tally"}
        heard_bytes: {type: integer, description: "multicast received from the origin"}
        wan: {allOf: [{$ref: "#/components/schemas/WAN"}], description: "absent if the proxy does not track a `wan` budget"}
    AudiencePoint:
      type: object
      properties:
        time: {type: string, format: date-time}
        watching: {type: integer}
        stalling: {type: integer}
    AudienceReport:
      type: object
      properties:
        id: {type: string}
        viewers: {type: integer}
        peak_viewers: {type: integer}
        watched_seconds: {type: number}
        stalled_seconds: {type: number}
        reached: {type: array, items: {type: integer}, description: "`reached` counts the people who have played some of each part of a stored video."}
        sites: {type: array, items: {$ref: "#/components/schemas/NamedAudience"}}
        timeline: {$ref: "#/components/schemas/Timeline"}
    Audiences:
      type: object
      properties:
        run: {type: string, description: "changes when the proxy restarts"}
        videos: {type: object, additionalProperties: {$ref: "#/components/schemas/SiteAudience"}, description: "`videos` has the videos that are being watched or whose sums have changed. With all prefixes, it has all."}
    AwaySite:
      type: object
      properties:
        name: {type: string}
        silent_seconds: {type: number}
    Band:
      type: object
      properties:
        from_block: {type: integer}
        group: {type: string}
        ssrc: {type: integer}
        key: {type: string, format: byte}
    Channel:
      type: object
      properties:
        group: {type: string}
        source: {type: string}
    Command:
      type: object
      properties:
        verb: {type: string}
        id: {type: string}
        sites: {type: array, items: {type: string}}
        hours: {type: string}
    Cost:
      type: object
      properties:
        predicted: {type: number, description: "by the model, for the prefixes that the proxies hold"}
        measured: {type: number, description: "between the last two replans"}
    Curve:
      type: object
      properties:
        step_seconds: {type: number}
        offsets: {type: array, items: {type: integer}}
    Cycle:
      type: object
      properties:
        age_seconds: {type: number}
        threshold_seconds: {type: number}
    DeskAnnouncement:
      type: object
      properties:
        port: {type: integer, description: "on 127.0.0.1"}
        secret: {type: string}
        waits: {type: boolean, description: "`waits` lets the proxy hold back its answer until the next announcement is due, or a rehearsal begins."}
        rehearsal: {$ref: "#/components/schemas/Heard"}
    DeskAnswer:
      type: object
      properties:
        rehearsal: {$ref: "#/components/schemas/Rehearsal"}
    DeskVerdicts:
      type: object
      properties:
        tested: {type: integer}
        failed: {type: integer}
        failures: {type: array, items: {$ref: "#/components/schemas/Verdict"}, description: "`failures` has the first few that failed, by their addresses."}
    Directions:
      type: object
      properties:
        scheme: {type: string}
        catalog: {type: string, description: "the tag of the origin's current catalog"}
        channel: {allOf: [{$ref: "#/components/schemas/Channel"}], description: "a group that the proxy must stay joined to"}
        plan: {allOf: [{$ref: "#/components/schemas/Plan"}], description: "absent if the proxy already has the current plan"}
        list_all: {type: boolean, description: "asks for a list of all prefixes in the next report"}
        events: {type: array, items: {$ref: "#/components/schemas/Manifest"}, description: "the live events, which the catalog omits"}
        fixed: {type: boolean, description: "`fixed` means that the operator has fixed the schedule, with --threshold or, under merge, with --prefix."}
        rehearsal: {allOf: [{$ref: "#/components/schemas/Rehearsal"}], description: "sent once"}
        orders: {type: string, description: "`orders` is a tag that changes whenever the origin's `orders` do. It is empty while there are none."}
        next_seconds: {type: number, description: "when to report again, if that is later than in a second"}
    Entrance:
      type: object
      properties:
        url: {type: string, description: "`url` is where viewers reach the proxy. Its host is empty if the proxy listens on every address."}
        addresses: {type: array, items: {type: string}, description: "`addresses` are the proxy's own, each with the length of its subnet."}
        serves: {type: array, items: {type: string}, description: "`serves` lists the viewers' ranges. Default: the subnets of `addresses`."}
        secret: {type: string, description: "`secret` signs keys that the proxy accepts. It is empty if the proxy needs none."}
    Error:
      type: object
      properties:
        error: {type: string}
        full: {type: boolean, description: "the daemon is at its capacity"}
    Event:
      type: object
      properties:
        id: {type: string}
        seconds: {type: number}
        bytes: {type: integer}
        publisher: {type: string, description: "empty while the event has no publisher"}
        problem: {type: string}
        frozen: {type: boolean, description: "`frozen` says that the publisher is connected, but has sent no frame for some seconds."}
        standbys: {type: array, items: {type: string}, description: "the other publishers that are connected"}
        keeps_seconds: {type: number, description: "`keeps_seconds` is how much a channel keeps. It is zero for any other event."}
        video_codec: {type: string, description: "The fields below describe what the publisher sends."}
        width: {type: integer}
        height: {type: integer}
        audio_codec: {type: string}
        bits_per_second: {type: integer}
        keyframe_interval_seconds: {type: number}
        warnings: {type: array, items: {type: string}}
    Growth:
      type: object
      properties:
        from_block: {type: integer}
        hashes: {type: string, format: byte, description: "the hashes of the blocks that start at `from_block`"}
        join_offset: {type: integer, description: "`join_offset` is the offset of a keyframe shortly before the newest block, where a new viewer can start."}
        kept_offset: {type: integer, description: "`kept_offset` is the offset before which a channel has forgotten its bytes."}
        end_bytes: {type: integer, description: "`end_bytes` is the length of the event once it has ended, and zero until then."}
    Heard:
      type: object
      properties:
        ssrc: {type: integer}
        small_packets: {type: integer}
        full_packets: {type: integer, description: "those that came in time"}
        problem: {type: string, description: "`problem` says why the receiver did not listen to the end."}
        desks: {allOf: [{$ref: "#/components/schemas/DeskVerdicts"}], description: "from a proxy"}
    Lease:
      type: object
      properties:
        lease: {type: string}
        term_seconds: {type: number}
        cycle: {$ref: "#/components/schemas/Cycle"}
        stream: {allOf: [{$ref: "#/components/schemas/Stream"}], description: "absent if the lease's holder will receive nothing by multicast"}
        cause: {type: string, description: "why there is no stream, if the reason is a fault"}
        notice: {type: string, description: "a message for the viewer that explains a delay"}
        reserve_seconds: {type: number, description: "`reserve_seconds` is the extra buffered play time that the stream builds up. The lease's holder must build the same reserve with its patch."}
        build_up_seconds: {type: number, description: "`build_up_seconds` is how long a quick reserve takes to build. It is zero for a slow reserve."}
        bits_per_second: {type: integer, description: "`bits_per_second` is the rate of a stream of an event's recorded past. The rate in the event's manifest may have changed since that stream began."}
    LeaseRequest:
      type: object
      properties:
        version: {type: string}
        proxy: {type: string}
        prefix_bytes: {type: integer, description: "the requesting proxy has all that it needs before this"}
        fetches_bytes: {type: integer, description: "`fetches_bytes` says that the requesting proxy fetches what it lacks before this offset, and needs no stream for that."}
        from_packet: {type: integer, description: "`from_packet`, if not zero, asks for a running stream that is at or ahead of this packet, instead of a cycle from the start of the video."}
        resume: {type: boolean, description: "`resume` means that the caller has lost a stream that was at `from_packet`. If no stream is near `from_packet`, the daemon starts one."}
        open: {type: boolean, description: "`open` asks the daemon to open a cycle at `from_packet`, if no stream is within its threshold of that."}
        on_demand: {type: boolean, description: "`on_demand` means that the caller can receive an on-demand stream, at several times the play rate."}
        bands: {type: integer, description: "`bands`, if not zero, means that the caller can receive an on-demand stream in bands, and is the number of bands that it would join at a time. With `bands` but not `on_demand`, the caller accepts an on-demand stream only in bands."}
        unicast: {type: boolean, description: "`unicast` means that the caller wants no stream. The lease only counts it as a viewer."}
        reserve: {type: boolean, description: "`reserve` means that the caller can receive a stream that starts faster than the play rate, to build a reserve (extra buffered video)."}
        quick_reserve: {type: boolean, description: "`quick_reserve` means that the caller can also receive a stream that builds its reserve within seconds."}
        player: {allOf: [{$ref: "#/components/schemas/Player"}], description: "`player`, if set, says where the caller's player is. It tells a proxy how urgent the caller's fetches are."}
        ahead_seconds: {type: number, description: "`ahead_seconds` is how much play time, beyond the head, a caller that starts at the beginning fetches immediately. A cycle that is opened for this caller runs earlier by that much."}
        live: {type: boolean, description: "`live` asks for the stream of an event's newest blocks, rather than a stream of its recorded past."}
        fill: {type: boolean, description: "`fill` asks for the stream from which the sites take a pinned video. No viewer waits for it."}
    Link:
      type: object
      properties:
        page: {type: string}
        play: {type: string}
        expires: {type: string, format: date-time, description: "zero if the daemon has no token"}
    LinkRequest:
      type: object
      properties:
        id: {type: string}
        seconds: {type: number}
    Manifest:
      type: object
      properties:
        id: {type: string}
        bytes: {type: integer}
        seconds: {type: number}
        bits_per_second: {type: integer, description: "`bits_per_second` is the constant rate of every stream of the video. It exceeds the mean rate if the file's bit rate varies."}
        version: {type: string}
        head_bytes: {type: integer, description: "`head_bytes` is the length of the first part of the file, which a viewer fetches at once. If the rest is sent at `bits_per_second`, each byte of it arrives InHand before it is played."}
        tail_bytes: {type: integer, description: "`tail_bytes` is the length of an index at the end of the file, which a player may read before it plays."}
        block_bytes: {type: integer}
        media_type: {type: string}
        clean_ts: {type: boolean, description: "`clean_ts` is set if every packet holds whole 188-byte MPEG-TS packets, as RTP payload type 33 requires."}
        unindexed: {type: boolean, description: "`unindexed` is set for a fragmented MP4 with no index at its start. Some players read all of such a file before they start to play."}
        init_bytes: {type: integer, description: "`init_bytes` is the length of the header that a player needs in order to start in the middle of a file with no index. `fixed_offsets` is set if the file refers to its frames by absolute offset, so skipped bytes must be replaced with filler."}
        fixed_offsets: {type: boolean}
        subtitles: {type: string, description: "`subtitles` is a tag that changes when the video's subtitle files do. It is empty if there are none."}
        picture: {type: string, description: "`picture` is a tag that changes when the picture for the library's page does. It is empty if there is none."}
        title: {type: string, description: "`title` is the title in the file's tags, if it has one."}
        sound: {type: string, description: "`sound` names the codec of the first sound track, so that a page can tell why it is silent. An MPEG-TS has none."}
        absent: {type: boolean, description: "`absent` is set while the origin cannot find the video's file. The parts that proxies have cached still play."}
        live: {type: boolean, description: "`live` marks a live event (see live.go). Recorded is the number of its bytes that have been published so far."}
        channel: {type: boolean, description: "`channel` marks an event that never ends. Viewers can rewind it only to the keyframe at `from_offset` and `from_seconds`."}
        from_offset: {type: integer}
        from_seconds: {type: number}
        stalled: {type: boolean, description: "`stalled` marks a live rendition whose encoder is silent, while that of the full picture is not."}
        has_renditions: {type: boolean, description: "These are set only in the answer to a request for one manifest. `recording_of` is the version that was asked for, if that was an event's and this is its recording."}
        recording_of: {type: string}
    Mark:
      type: object
      properties:
        version: {type: string}
        offset: {type: integer}
        stops: {type: boolean}
        first: {type: boolean, description: "`first` says that a start is the viewer's first in this video, and so is a request as well."}
    NamedAudience:
      type: object
      properties:
        name: {type: string}
        viewers: {type: integer}
        peak_viewers: {type: integer}
        watched_seconds: {type: number}
        stalled_seconds: {type: number}
        reached: {type: array, items: {type: integer}, description: "`reached` counts the people who have played some of each part of a stored video."}
    Order:
      type: object
      properties:
        verb: {type: string}
        id: {type: string}
        site: {type: string, description: "default: every site"}
        hours: {type: string}
        given_unix_ms: {type: integer}
        signature: {type: string, description: "`signature` shows an origin that the order comes from the holder of its publish token, and not from a proxy."}
    OrderStatus:
      type: object
      properties:
        pins: {type: array, items: {$ref: "#/components/schemas/PinStatus"}}
        withdrawn: {type: array, items: {type: string}}
    OriginStatus:
      type: object
      properties:
        role: {type: string}
        version: {type: string}
        uptime_seconds: {type: number}
        scheme: {type: string}
        videos: {type: integer}
        streams: {type: integer}
        viewers: {type: integer, description: "lease holders at this proxy, or at all of an origin's proxies"}
        sent: {$ref: "#/components/schemas/Sent"}
        plain_unicast_bytes: {type: integer, description: "`plain_unicast_bytes` is how many bytes plain unicast would have sent to serve the same viewers."}
        wan_bytes: {type: integer, description: "`wan_bytes` and `lan_bytes` are what it has taken to serve them: from the origin, and from the proxies."}
        lan_bytes: {type: integer}
        receivers: {allOf: [{$ref: "#/components/schemas/Tally"}], description: "`receivers` sums what the daemon's receivers report: the bytes received by multicast, and the bytes repaired."}
        unreached: {$ref: "#/components/schemas/Unreached"}
        people: {allOf: [{$ref: "#/components/schemas/Watching"}], description: "`people` counts those who are watching now, as their players say. Players of older releases are not among them."}
        leases: {type: integer}
        plan: {type: integer}
        cost: {allOf: [{$ref: "#/components/schemas/Cost"}], description: "absent before the first plan is solved"}
        proxies: {type: array, items: {$ref: "#/components/schemas/SiteStatus"}}
        events: {type: array, items: {$ref: "#/components/schemas/Event"}}
        away: {type: array, items: {$ref: "#/components/schemas/AwaySite"}, description: "`away` lists the sites that have stopped reporting within the last day."}
        watched: {type: array, items: {$ref: "#/components/schemas/WatchedVideo"}, description: "`watched` lists the MaxWatched videos that have the most viewers now. `recent` is the audience in the last hour."}
        recent: {$ref: "#/components/schemas/Timeline"}
        pins: {type: array, items: {$ref: "#/components/schemas/PinStatus"}}
        withdrawn: {type: array, items: {type: string}}
        skipped: {type: array, items: {$ref: "#/components/schemas/Skipped"}, description: "at most 1,000; faults come before deliberate exclusions"}
        skipped_count: {type: integer}
        defective: {type: array, items: {$ref: "#/components/schemas/Skipped"}, description: "files that are served despite a defect"}
        absent_videos: {type: integer}
        state_error: {type: string}
    OriginUse:
      type: object
      properties:
        url: {type: string}
        in_use: {type: boolean}
        problem: {type: string}
    PinProgress:
      type: object
      properties:
        site: {type: string}
        held_bytes: {type: integer}
        waits_for: {type: string}
        problem: {type: string}
    PinStatus:
      type: object
      properties:
        id: {type: string}
        size_bytes: {type: integer}
        sites: {type: integer, description: "`sites` counts the sites at which the video is pinned, and `done` those that hold all of it."}
        done: {type: integer}
        unfinished: {type: array, items: {$ref: "#/components/schemas/PinProgress"}, description: "`unfinished` lists the first MaxUnfinished of the other sites. Those with a problem come first."}
    Plan:
      type: object
      properties:
        number: {type: integer, description: "zero until a plan has been computed from demand"}
        tag: {type: string}
        prefix_bytes: {type: array, items: {type: integer}}
        lazy: {type: boolean, description: "`lazy` means that the proxy may leave it to its viewers to bring the prefixes. It is not set for an operator's plan."}
        pins: {type: array, items: {$ref: "#/components/schemas/PlannedPin"}, description: "`pins` lists the videos that the operator has pinned, in the order in which to fetch them."}
    PlannedPin:
      type: object
      properties:
        version: {type: string}
        waits: {type: boolean, description: "it is outside the pin's hours"}
    Player:
      type: object
      properties:
        offset: {type: integer}
        played_seconds: {type: number}
        speed: {type: number, description: "if it is above the play rate"}
    Presence:
      type: object
      properties:
        viewer: {type: string, description: "a random name, which stays at the proxy"}
        id: {type: string}
        doing: {type: string}
        watched_seconds: {type: number}
        stalled_seconds: {type: number}
        at_seconds: {type: number, description: "the play time"}
        told: {allOf: [{$ref: "#/components/schemas/Spent"}], description: "`told` is what a proxy has last acknowledged, if any has counted this person. A proxy that has restarted goes on from there."}
    PresenceAnswer:
      type: object
      properties:
        next_seconds: {type: number, description: "when to send the next"}
    Probe:
      type: object
      properties:
        stream: {$ref: "#/components/schemas/Stream"}
        interface: {type: string, description: "`interface` is the interface on which the daemon multicasts to the requesting host. `reached_interface` is the interface on which it answers that host's HTTP request."}
        reached_interface: {type: string}
        mtu: {type: integer}
        ttl: {type: integer}
        lead_seconds: {type: number}
        no_stray: {type: boolean, description: "`no_stray` means that the daemon has no second group, so the probe has no stray packets."}
    ProxyStatus:
      type: object
      properties:
        role: {type: string}
        version: {type: string}
        uptime_seconds: {type: number}
        scheme: {type: string}
        videos: {type: integer}
        streams: {type: integer}
        viewers: {type: integer, description: "lease holders at this proxy, or at all of an origin's proxies"}
        sent: {$ref: "#/components/schemas/Sent"}
        plain_unicast_bytes: {type: integer, description: "`plain_unicast_bytes` is how many bytes plain unicast would have sent to serve the same viewers."}
        wan_bytes: {type: integer, description: "`wan_bytes` and `lan_bytes` are what it has taken to serve them: from the origin, and from the proxies."}
        lan_bytes: {type: integer}
        receivers: {allOf: [{$ref: "#/components/schemas/Tally"}], description: "`receivers` sums what the daemon's receivers report: the bytes received by multicast, and the bytes repaired."}
        unreached: {$ref: "#/components/schemas/Unreached"}
        people: {allOf: [{$ref: "#/components/schemas/Watching"}], description: "`people` counts those who are watching now, as their players say. Players of older releases are not among them."}
        name: {type: string}
        origin_reachable: {type: boolean}
        origin_problem: {type: string}
        origins: {type: array, items: {$ref: "#/components/schemas/OriginUse"}, description: "only if there is a standby"}
        cache_size_bytes: {type: integer}
        cache_used_bytes: {type: integer}
        spool_used_bytes: {type: integer}
        memory_used_bytes: {type: integer}
        prefix_bytes: {type: object, additionalProperties: {type: integer}}
        planned_prefix_bytes: {type: object, additionalProperties: {type: integer}}
        held_bytes: {type: object, additionalProperties: {type: integer}, description: "all that is on disk, planned or not"}
        received: {$ref: "#/components/schemas/Received"}
        wan: {$ref: "#/components/schemas/WAN"}
        turned_away: {type: array, items: {$ref: "#/components/schemas/TurnedAway"}, description: "the last few viewers turned away, newest first"}
    Received:
      type: object
      properties:
        multicast_bytes: {type: integer, description: "with RTP headers, including unwanted packets"}
        unicast_bytes: {type: integer, description: "fetched for viewers"}
        fill_bytes: {type: integer, description: "fetched to fill the cache"}
        dropped_datagrams: {type: integer}
    Rehearsal:
      type: object
      properties:
        bits_per_second: {type: integer}
        stream: {$ref: "#/components/schemas/Stream"}
    RehearsalRequest:
      type: object
      properties:
        bits_per_second: {type: integer}
    Rehearsed:
      type: object
      properties:
        sites: {type: array, items: {$ref: "#/components/schemas/Verdict"}}
    Renditions:
      type: object
      properties:
        renditions: {type: array, items: {$ref: "#/components/schemas/Manifest"}, description: "`renditions` has the full picture and then the smaller ones. Those from the chosen one on fit the site's link."}
        chosen: {type: string}
        reason: {type: string, description: "why that is not the full picture"}
    Renewal:
      type: object
      properties:
        leases: {type: array, items: {type: string}}
        multicast_bytes: {type: integer, description: "excluding duplicates"}
        repair_bytes: {type: integer}
        join: {type: string, description: "the kind of join that delivered the multicast"}
        marks: {type: array, items: {$ref: "#/components/schemas/Mark"}}
    Renewed:
      type: object
      properties:
        leases: {type: array, items: {type: string}}
        alone: {type: array, items: {type: string}, description: "the leases whose streams run for no other viewer"}
        videos: {type: integer, description: "the number of stored videos; absent if the peer does not send it"}
        events: {type: array, items: {$ref: "#/components/schemas/Manifest"}}
        orders: {type: string, description: "as in Directions"}
    Report:
      type: object
      properties:
        proxy: {type: string}
        cache: {type: string, description: "the cache folder's id, to tell a restart from a duplicate proxy name"}
        capacity_bytes: {type: integer}
        catalog: {type: string, description: "`catalog` is the tag of the proxy's copy of the catalog. If the tag is out of date, the origin ignores the reported demand and prefixes, and sends no plan."}
        plan: {type: string, description: "the tag of the plan that the proxy follows"}
        requests: {type: object, additionalProperties: {type: integer}, description: "`requests` counts the new viewers of each version since the last report that the origin answered. `covers_seconds` is the length of that period."}
        covers_seconds: {type: number}
        watched: {type: object, additionalProperties: {$ref: "#/components/schemas/Watched"}, description: "`watched` counts where viewers have started and stopped in that period."}
        held_bytes: {type: object, additionalProperties: {type: integer}, description: "`held_bytes` has the cached prefixes that changed during that period. If the origin may not know the unchanged ones, the proxy sends `all_held_bytes` instead, which lists every prefix."}
        all_held_bytes: {type: array, items: {type: integer}}
        activity: {$ref: "#/components/schemas/Activity"}
        audiences: {$ref: "#/components/schemas/Audiences"}
        rehearsal: {$ref: "#/components/schemas/Heard"}
        entrance: {allOf: [{$ref: "#/components/schemas/Entrance"}], description: "`entrance` is sent with `all_held_bytes`, and whenever its secret has changed."}
    Segment:
      type: object
      properties:
        seconds: {type: number}
        offset: {type: integer}
        jump: {type: boolean, description: "`jump` marks a discontinuity after the previous segment: in the timestamps, the tracks or the picture's format."}
        mid: {type: boolean, description: "`mid` marks a segment that only continues a long one, and begins with no keyframe. It lets an event's HLS playlist keep to MaxEventSegment whatever the encoder does."}
        pid: {type: integer, description: "`pid` is the track whose frame begins the segment. It is zero from an origin that does not say."}
    Segments:
      type: object
      properties:
        segments: {type: array, items: {$ref: "#/components/schemas/Segment"}}
        tables_from: {type: integer, description: "`tables_from` and `tables_to` are the byte range of the PAT and PMT, which list the tracks. Both are zero if every segment begins with its own tables."}
        tables_to: {type: integer}
        tables_for: {type: integer, description: "`tables_for` is the offset of the first segment that does not begin with its own tables."}
        sounds: {type: array, items: {$ref: "#/components/schemas/SoundChange"}, description: "`sounds` has an entry for each change in the format of the sound."}
        event: {type: boolean, description: "`event` is set for a live event and for its recording, which have the same segments."}
        forgotten: {type: integer, description: "`forgotten` is how many segments a channel no longer lists. `forgotten_runs` is how many times a new run has begun, as BeginsRun has it, after the very first segment and up to the first that is listed."}
        forgotten_runs: {type: integer}
    Sent:
      type: object
      properties:
        multicast_bytes: {type: integer, description: "with RTP headers, once for each interface"}
        unicast_bytes: {type: integer}
        parity_bytes: {type: integer, description: "the part of `multicast_bytes` that is parity, without headers"}
    SiteAudience:
      type: object
      properties:
        viewers: {type: integer}
        peak_viewers: {type: integer}
        watched_seconds: {type: number}
        stalled_seconds: {type: number}
        reached: {type: array, items: {type: integer}, description: "`reached` counts the people who have played some of each part of a stored video."}
        now: {$ref: "#/components/schemas/Watching"}
    SiteStatus:
      type: object
      properties:
        name: {type: string}
        capacity_bytes: {type: integer}
        silent_seconds: {type: number}
        plan_problem: {type: string, description: "`plan_problem` says why the allocation of the origin's --plan does not fit this proxy."}
        viewers: {type: integer}
        people: {$ref: "#/components/schemas/Watching"}
        sent: {$ref: "#/components/schemas/Sent"}
        plain_unicast_bytes: {type: integer}
        receivers: {$ref: "#/components/schemas/Tally"}
        heard_bytes: {type: integer, description: "multicast received from the origin"}
        wan: {allOf: [{$ref: "#/components/schemas/WAN"}], description: "absent if the proxy does not track a `wan` budget"}
    Skipped:
      type: object
      properties:
        path: {type: string}
        reason: {type: string}
    SoundChange:
      type: object
      properties:
        offset: {type: integer}
        codec: {type: string}
        rate: {type: integer}
        channels: {type: integer}
        profile: {type: integer}
    Spent:
      type: object
      properties:
        watched_seconds: {type: number}
        stalled_seconds: {type: number}
    Start:
      type: object
      properties:
        offset: {type: integer}
    Stream:
      type: object
      properties:
        group: {type: string}
        source: {type: string}
        ssrc: {type: integer}
        from_packet: {type: integer}
        starts_in_seconds: {type: number, description: "negative if the stream has already started"}
        key: {type: string, format: byte}
        on_demand: {type: boolean, description: "`on_demand` is set if the stream has no schedule, and instead sends the blocks that its receivers request."}
        bands: {type: array, items: {$ref: "#/components/schemas/Band"}, description: "`bands`, if not empty, carry an on-demand stream instead of Channel. Each band has its own group."}
        parity: {type: boolean, description: "`parity` means that the daemon can repair this stream with parity packets."}
        join: {type: string, description: "`join` is the kind of multicast join that most recently worked in the subnet of the lease's holder, if one is known."}
        listeners: {type: integer, description: "`listeners` is the number of receivers of the stream, including the holder of this lease."}
    Tally:
      type: object
      properties:
        multicast_bytes: {type: integer, description: "excluding duplicates"}
        repair_bytes: {type: integer}
    Timeline:
      type: object
      properties:
        step_seconds: {type: number}
        points: {type: array, items: {$ref: "#/components/schemas/AudiencePoint"}}
    Track:
      type: object
      properties:
        label: {type: string, description: "the file name's part after the video's name; may be empty"}
        language: {type: string, description: "a BCP 47 tag, if the label names a language"}
        format: {type: string}
        text: {type: string, description: "in UTF-8, with LF line endings"}
    TurnedAway:
      type: object
      properties:
        who: {type: string}
        video: {type: string}
        ago_seconds: {type: number}
        stopped: {type: boolean, description: "set only by older proxies, which stopped viewers during playback"}
    Unicast:
      type: object
      properties:
        fetch_blocks: {type: array, items: {type: integer}}
    Unreached:
      type: object
      properties:
        count: {type: integer}
        who: {type: array, items: {type: string}, description: "the names of the few such receivers that were heard from most recently"}
    Verdict:
      type: object
      properties:
        name: {type: string}
        ok: {type: boolean}
        reason: {type: string}
        desks: {$ref: "#/components/schemas/DeskVerdicts"}
    WAN:
      type: object
      properties:
        budget_bits_per_second: {type: integer, description: "`budget_bits_per_second` is the proxy's --wan-rate. Without that, it is what the link carries while it is short, and `learned` is then set. Otherwise it is zero."}
        learned: {type: boolean}
        used_bits_per_second: {type: integer, description: "over about the last second"}
        claimed_bits_per_second: {type: integer, description: "what the viewers need"}
        loss: {type: number, description: "the fraction of multicast lost in about the last second"}
        round_trip_seconds: {type: number}
        refused: {type: integer, description: "viewers refused since the proxy started"}
        stopped: {type: integer, description: "the times that a viewer has had to wait since then"}
        refused_now: {type: integer, description: "`refused_now` counts the viewers who have been refused within the last minute."}
        left_groups: {type: boolean, description: "`left_groups` means that the proxy has left some of the origin's groups, and fetches their videos for now."}
        short_seconds: {type: number, description: "`short_seconds` is how long the link has been bringing less than the site needs. It is zero if the link has room."}
        waiting_count: {type: integer}
        waiting: {type: array, items: {$ref: "#/components/schemas/Waiting"}, description: "the first few of them"}
    Waiting:
      type: object
      properties:
        who: {type: string}
        video: {type: string}
        seconds: {type: number}
    Want:
      type: object
      properties:
        from_block: {type: integer}
        to_block: {type: integer, description: "one past the last"}
        due_in_seconds: {type: number}
    Wants:
      type: object
      properties:
        wants: {type: array, items: {$ref: "#/components/schemas/Want"}}
        bands: {type: array, items: {type: integer}, description: "`bands` lists the bands that the receiver listens to from now on, if the stream has bands. `limited` means that the receiver's link has the capacity for only one stream in each band."}
        limited: {type: boolean}
        more: {type: boolean, description: "`more` means that the receiver's earlier wants in these bands still apply, instead of being replaced."}
        newest_seconds: {type: number, description: "`newest_seconds` and `floor_block` are set by a proxy, whose wants cover only the next few seconds. `newest_seconds` is how long ago the proxy's latest viewer arrived. `floor_block` is the first block that any of its viewers may be missing."}
        floor_block: {type: integer}
    Watched:
      type: object
      properties:
        starts: {type: array, items: {type: integer}}
        stops: {type: array, items: {type: integer}}
    WatchedVideo:
      type: object
      properties:
        id: {type: string}
        watching: {type: integer}
        stalling: {type: integer}
    Watching:
      type: object
      properties:
        watching: {type: integer}
        stalling: {type: integer}
