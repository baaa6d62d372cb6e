package upstream

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"

	"patchcast/internal/wire"
)

// handleNonSuccess interprets a response with a status of 300 or more, from the daemon or from a web server in front of
// it. It returns a followUp for a redirect or a busy server, and otherwise an error.
func (d *Daemon) handleNonSuccess(request *http.Request, response *http.Response) (*followUp, error) {
	refusal := &wire.Error{Status: response.StatusCode, Notice: response.Header.Get(wire.NoticeHeader)}
	body, _ := io.ReadAll(io.LimitReader(response.Body, 1<<16)) // after a read error, use the partial body
	fromDaemon := json.Unmarshal(body, refusal) == nil && refusal.Message != ""
	answered := fmt.Sprintf("%s answered %q", d.config.URL, response.Status)

	switch status := response.StatusCode; {
	case status < http.StatusBadRequest:
		if to, err := response.Location(); err == nil {
			permanent := status == http.StatusMovedPermanently || status == http.StatusPermanentRedirect
			return &followUp{to: to, permanent: permanent}, nil
		}
	case status == http.StatusGone && d.config.IsStandby:
		return nil, wire.Errorf(http.StatusBadGateway, "the standby at %s lacks this video", d.config.URL)
	case status == http.StatusUnauthorized:
		refusal.Message = d.unauthorized(request)
		return nil, refusal
	case wire.IsBusy(status) || status == http.StatusServiceUnavailable && !fromDaemon:
		refusal.Message = answered + ": a web server in front of it is busy, or limits the rate of requests"
		return &followUp{wait: retryAfter(response), refusal: refusal}, nil
	}

	switch status := response.StatusCode; {
	case fromDaemon && status == http.StatusNotFound:
		return nil, mark(refusal, errDaemonNotFound)
	case fromDaemon:
	case status == http.StatusBadRequest && request.URL.Scheme == "http":
		refusal.Message = answered + ": if it has TLS, write https://"
	case status == http.StatusBadGateway || status == http.StatusGatewayTimeout:
		refusal.Message = fmt.Sprintf("%s: check that the %s behind that web server is running",
			answered, d.config.Role)
		return nil, mark(refusal, ErrUnreachable)
	default:
		refusal.Message = fmt.Sprintf("%s: check that it is a Patchcast %s", answered, d.config.Role)
	}
	return nil, refusal
}

func (d *Daemon) unauthorized(request *http.Request) string {
	switch {
	case d.parsedURL.User != nil && d.isOwnHost(request.URL):
		return fmt.Sprintf("%v refused the password in its URL", d)
	case d.config.Token == "" && d.parsedURL.User == nil:
		return fmt.Sprintf("%v wants a token: give it with %s", d, d.config.TokenFlag)
	case !d.isOwnHost(request.URL):
		return fmt.Sprintf(
			"%v redirects to %s, which wants a token: a token goes only to the host that is named, so name that one",
			d, request.URL.Host)
	default:
		return fmt.Sprintf("%v refused the token: check %s", d, d.config.TokenFlag)
	}
}
