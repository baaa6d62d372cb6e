package daemon

import (
	"cmp"
	"encoding/json"
	"io"
	"math"
	"net"
	"net/http"
	"time"

	"patchcast/internal/video"
	"patchcast/internal/wire"
	"patchcast/internal/wire/byterange"
)

// Grant is what a lease gives its holder: membership of a stream. The zero Grant has no stream.
type Grant struct {
	Lease wire.Lease
	Term  time.Duration // default: wire.LeaseTerm
	Leave func()
	// IsUnsent, if set, reports whether the stream has yet to send a packet.
	IsUnsent func(video.Packet) bool
	// IsAlone, if set, reports whether the stream runs for no other viewer, here or at any other site.
	IsAlone func() bool
	// Repair multicasts the ranges that the lease's holder has lost, or parity for them. It reports false if the ranges
	// should be sent by unicast instead.
	Repair func(ranges []byterange.Range, takesParity bool) bool
	// Recent, if set, reads the data that the stream has just sent. A proxy that serves a repair from it uses no WAN
	// bandwidth.
	Recent io.ReaderAt
	// Want handles the lease holder's requests for blocks. It is nil unless the stream is on demand.
	Want func(wire.Wants) wire.Unicast

	number      int64
	who         string
	video       video.Manifest
	from        video.Packet
	isLive      bool // see wire.LeaseRequest.Live
	granted     time.Time
	releaseSlot func()
}

// End implements leaseHolder.
func (g *Grant) End() {
	g.releaseSlot()
	if g.Leave != nil {
		g.Leave()
	}
}

// Admit handles a lease request for the video m, by adding the caller to a stream if there is a suitable one.
type Admit func(r *http.Request, m video.Manifest, request wire.LeaseRequest) (Grant, error)

// HandleLeases adds the routes that grant, renew and release leases. mark, if not nil, is told where viewers start and
// stop.
func (s *Server) HandleLeases(videos Videos, admit Admit, mark func(video.Manifest, wire.Mark)) {
	tally := func(r *http.Request, renewal wire.Renewal) {
		s.tally(r, renewal)
		for _, marked := range renewal.Marks[:min(len(renewal.Marks), wire.MaxMarks)] {
			if m, ok := videos.Catalog().Version(marked.Version); ok && mark != nil {
				mark(m, marked)
			}
		}
	}
	lease := func(r *http.Request, request wire.LeaseRequest) (wire.Lease, error) {
		m, err := Version(videos.Catalog(), request.Version)
		switch {
		case err != nil:
			return wire.Lease{}, err
		case request.From < 0 || request.From > m.Packets() || len(request.Proxy) > MaxName:
			return wire.Lease{}, wire.Errorf(http.StatusBadRequest,
				"from_packet must be from 0 to %d, and a name have %d bytes at most", m.Packets(), MaxName)
		case request.Live && !m.Live:
			return wire.Lease{}, wire.Errorf(http.StatusBadRequest, "%q is not a live event", m.ID)
		}
		release, err := s.acquireLeaseSlot(r, m)
		if err != nil {
			return wire.Lease{}, err
		}
		var grant Grant
		onOwnStack(func() { grant, err = admit(r, m, request) })
		if err != nil {
			release()
			return wire.Lease{}, err
		}
		grant.releaseSlot = release
		grant.Term = cmp.Or(grant.Term, wire.LeaseTerm)
		s.describe(&grant, cmp.Or(request.Proxy, Caller(r)), m, request)
		s.reach.recordLease(parseAddr(r.RemoteAddr), grant.who, &grant.Lease)
		granted := grant.Lease
		granted.ID = s.leases.Grant(&grant, grant.Term)
		granted.Term = wire.SecondsOf(grant.Term)
		return granted, nil
	}
	s.Handle("POST /v1/leases", Exchange(MaxSmall, lease))
	s.Handle("POST /v1/renewals", Exchange(MaxSmall, func(r *http.Request, held wire.Renewal) (wire.Renewed, error) {
		tally(r, held)
		var answer wire.Renewed
		answer.IDs = append([]wire.LeaseID{}, s.leases.Renew(held.IDs)...)
		for _, id := range held.IDs {
			if grant, ok := s.leases.Holder(id); ok && grant.IsAlone != nil && grant.IsAlone() {
				answer.Alone = append(answer.Alone, id)
			}
		}
		if r.URL.RawQuery == wire.CheckQuery {
			catalog := videos.Catalog()
			answer.Videos, answer.Events = new(len(catalog.Stored())), catalog.Events()
			if s.ordersTag != nil {
				answer.Orders = s.ordersTag()
			}
		}
		return answer, nil
	}))
	s.Handle(
		"PUT /v1/leases/{id}/wants",
		Exchange(MaxSmall, func(r *http.Request, wants wire.Wants) (wire.Unicast, error) {
			grant, ok := s.leases.Holder(wire.LeaseID(r.PathValue("id")))
			switch {
			case !ok || grant.Want == nil:
				return wire.Unicast{}, wire.Errorf(http.StatusNotFound, "no such lease on a stream on demand")
			case len(wants.Wants) > wire.MaxWants:
				return wire.Unicast{}, wire.Errorf(http.StatusBadRequest, "a message may have %d wants", wire.MaxWants)
			default:
				return grant.Want(wants), nil
			}
		}),
	)
	s.Handle("DELETE /v1/leases/{id}", func(w http.ResponseWriter, r *http.Request) error {
		var last wire.Renewal
		_ = json.NewDecoder(io.LimitReader(r.Body, MaxSmall)).Decode(&last) // the body is optional
		tally(r, last)
		s.leases.Release(wire.LeaseID(r.PathValue("id")))
		w.WriteHeader(http.StatusNoContent)
		return nil
	})
}

// SetOrdersTag names the source of wire.Renewed.Orders. It must be called before Run.
func (s *Server) SetOrdersTag(tag func() string) { s.ordersTag = tag }

// acquireLeaseSlot takes a viewer slot for a new lease. It also keeps the holder's session for the video active until
// release is called, so that the holder can keep fetching if the token is replaced.
func (s *Server) acquireLeaseSlot(r *http.Request, m video.Manifest) (release func(), err error) {
	leave, err := s.authorize(r, Viewer, resource{version: m.Version})
	if err != nil {
		return nil, err
	}
	releaseViewer, err := s.AcquireViewerSlot()
	if err != nil {
		leave()
		return nil, err
	}
	return func() {
		releaseViewer()
		leave()
	}, nil
}

func (s *Server) describe(grant *Grant, who string, m video.Manifest, request wire.LeaseRequest) {
	grant.number = s.granted.Add(1)
	grant.who = who
	grant.video = m
	grant.from, grant.isLive = request.From, request.Live
	grant.granted = time.Now()
}

// Hold registers a lease for a viewer without a client, on whose behalf the daemon itself receives the stream. The
// lease needs no renewal, and lasts until release is called.
func (s *Server) Hold(grant *Grant, who string, m video.Manifest, request wire.LeaseRequest) (release func()) {
	s.describe(grant, who, m, request)
	grant.releaseSlot = func() {}
	grant.Term = math.MaxInt64
	id := s.leases.Grant(grant, grant.Term)
	return func() { s.leases.Release(id) }
}

// Leased returns the video version of each current lease.
func (s *Server) Leased() (versions []video.Version) {
	for _, grant := range s.leases.Holders() {
		versions = append(versions, grant.video.Version)
	}
	return versions
}

// Caller returns the IP address of the caller that made r.
func Caller(r *http.Request) string {
	host, _, _ := net.SplitHostPort(r.RemoteAddr)
	return host
}
