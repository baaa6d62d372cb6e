package fake

import (
	"context"
	"io"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"patchcast/client"
	"patchcast/internal/fakenet"
	"patchcast/internal/receive"
	"patchcast/internal/wire"
	"patchcast/internal/wire/upstream"
	"patchcast/multicast"
	"patchcast/proxy"
)

func (w *world) rehearse() map[string]wire.Verdict {
	api, err := upstream.New(upstream.Config{URL: w.origin.url, Token: publisherToken, Dial: w.net.Host(w.wan).Dial, Timeout: wire.RehearsalTimeout})
	w.check(err)
	defer api.Close()
	result, err := api.Rehearse(context.Background(), wire.RehearsalRequest{Rate: 4e6})
	w.check(err)
	verdicts := make(map[string]wire.Verdict)
	for _, site := range result.Sites {
		verdicts[site.Name] = site
	}
	return verdicts
}

// deafNetwork joins groups to which nothing is sent.
type deafNetwork struct{ multicast.Network }

func (n deafNetwork) Join(ch multicast.Channel) (multicast.ReceiveSocket, error) {
	ch.Group = netip.AddrPortFrom(ch.Group.Addr(), 1)
	return n.Network.Join(ch)
}

func TestARehearsalGivesEachSiteItsTrueCause(t *testing.T) {
	inWorld(t, func(w *world) {
		w.addVideo("a", 2)
		w.config.PublishToken = publisherToken
		w.startOrigin()
		const delay = 20 * time.Millisecond
		cases := []struct {
			shape fakenet.Shape
			says  string
		}{
			{fakenet.Shape{Rate: 10e6, Delay: delay, Queue: 100e3}, "100.0% of the packets arrived"},
			{fakenet.Shape{Rate: 10e6, Delay: delay, Queue: 100e3, Loss: 0.01}, "of the packets arrived"},
			{fakenet.Shape{Rate: 3e6, Delay: delay, Queue: 30e3}, "too thin"},
			{fakenet.Shape{Rate: 3.5e6, Delay: delay, Queue: 2e6}, "too thin"},
			{fakenet.Shape{Rate: 10e6, Delay: delay, Queue: 100e3, Loss: 0.15}, "whatever the rate"},
		}
		var sites []line
		for i, c := range cases {
			sites = append(sites, w.siteBehind(c.shape, uint64(i)))
		}
		w.site("capped", told(2e6))
		w.site("deaf", func(c *proxy.Config) { c.Network = deafNetwork{c.Network} })
		w.site("down").stop()

		verdicts := w.rehearse()
		for i, c := range cases {
			if v := verdicts[sites[i].config.Name]; v.OK != (i < 2) || !strings.Contains(v.Reason, c.says) {
				w.Errorf("behind %+v, the verdict is %+v", c.shape, v)
			}
		}
		for name, says := range map[string]string{"capped": "--wan-rate", "deaf": "no multicast", "down": "is down"} {
			if v := verdicts[name]; v.OK || !strings.Contains(v.Reason, says) {
				w.Errorf("the verdict is %+v", v)
			}
		}
		if s := w.originStatus(); s.Sent.Multicast > 0 || s.Streams > 0 {
			w.Errorf("the rehearsal counts as video: %+v", s)
		}
	})
}

func TestARehearsalGivesWayToViewers(t *testing.T) {
	inWorld(t, func(w *world) {
		w.addVideo("a", 40)
		w.config.PublishToken = publisherToken
		w.startOrigin()
		s := w.siteBehind(fakenet.Shape{Rate: 2e6, Delay: 10 * time.Millisecond, Queue: 30e3}, 0)
		viewing, err := s.client().Play(context.Background(), "a", client.Options{})
		w.check(err)
		defer viewing.Close()
		go func() { _, _ = io.Copy(io.Discard, viewing) }()
		time.Sleep(12 * time.Second)
		before := viewing.Report().Stalls
		if v := w.rehearse()[s.config.Name]; v.OK || !strings.Contains(v.Reason, "people who are watching") {
			w.Errorf("the verdict is %+v", v)
		}
		if w.check(viewing.Wait()); viewing.Report().Stalls > before {
			w.Errorf("the viewer has stalled: %+v", viewing.Report())
		}
	})
}

// desk takes part in a site's next rehearsal as client web does. wrap may spoil its network.
func (s *site) desk(wrap func(multicast.Network) multicast.Network) {
	host := s.net.Host(s.lan)
	api, err := upstream.New(upstream.Config{URL: s.url, Dial: host.Dial, Timeout: 2 * wire.DeskInterval})
	s.check(err)
	receiver := multicast.NewReceiver(multicast.ReceiverConfig{Network: wrap(host)})
	path := func() (multicast.Path, error) { return api.Path(host, "") }
	var running sync.WaitGroup
	s.Cleanup(running.Wait)
	running.Go(func() {
		defer api.Close()
		a := wire.DeskAnnouncement{Desk: wire.Desk{Port: 1, Secret: "secret"}, Waits: true}
		if answer, _ := api.AnnounceDesk(s.Context(), a); answer.Rehearsal != nil {
			a.Heard = new(receive.Rehearse(s.Context(), *answer.Rehearsal, receiver, path, func(bool) bool { return false }))
			_, _ = api.AnnounceDesk(s.Context(), a) // it is held until the test ends
		}
	})
}

func TestARehearsalGoesOnToTheDesks(t *testing.T) {
	inWorld(t, func(w *world) {
		w.addVideo("a", 2)
		w.config.PublishToken = publisherToken
		w.startOrigin()
		sound := func(n multicast.Network) multicast.Network { return n }
		deaf := func(n multicast.Network) multicast.Network { return deafNetwork{n} }
		well, mixed, blocked := w.site("well"), w.site("mixed"), w.site("blocked")
		well.desk(sound)
		mixed.desk(sound)
		mixed.desk(deaf)
		blocked.desk(deaf)
		time.Sleep(time.Second)
		verdicts := w.rehearse()
		for name, says := range map[string]string{"well": "1 of 1 desks passed", "mixed": "1 of 2 desks failed", "blocked": "no multicast"} {
			if v := verdicts[name]; v.OK != (name != "blocked") || !strings.Contains(v.Reason, says) {
				w.Errorf("the verdict is %+v", v)
			}
		}
	})
}
