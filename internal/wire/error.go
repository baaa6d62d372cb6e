package wire

import (
	"errors"
	"fmt"
	"net/http"
)

// Error is an HTTP error response, also called a refusal. A daemon sends it as JSON, and its caller decodes it.
type Error struct {
	Status  int    `json:"-"`
	Message string `json:"error"`
	Full    bool   `json:"full,omitempty"` // the daemon is at its capacity
	// Notice is the response's NoticeHeader, which only the caller sets.
	Notice string `json:"-"`
}

// Errorf returns an *Error with the given HTTP status and a formatted message.
func Errorf(status int, format string, args ...any) error {
	return &Error{Status: status, Message: fmt.Sprintf(format, args...)}
}

// Fullf returns the 503 error of a daemon that is at its capacity.
func Fullf(format string, args ...any) error {
	return &Error{Status: http.StatusServiceUnavailable, Message: fmt.Sprintf(format, args...), Full: true}
}

// IsFull reports whether err says that a daemon is at its capacity, as the errors of Fullf do.
func IsFull(err error) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && e.Full
}

func (e *Error) Error() string { return e.Message }

// StatusOf returns the HTTP status of the *Error in err's chain, or zero if there is none.
func StatusOf(err error) int {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Status
	}
	return 0
}

// Final reports whether err is a 4xx response that a retry would not change.
func Final(err error) bool {
	status := StatusOf(err)
	return status >= http.StatusBadRequest && status < http.StatusInternalServerError && !IsBusy(status)
}

// IsBusy reports whether status is one of the 4xx statuses that invite a retry: 408, 425 and 429.
func IsBusy(status int) bool {
	return status == http.StatusRequestTimeout || status == http.StatusTooEarly || status == http.StatusTooManyRequests
}

type badSetting struct{ error }

func (e badSetting) Unwrap() error { return e.error }

// BadSetting marks err as a configuration error, which a restart with the same settings would not fix.
func BadSetting(err error) error { return badSetting{err} }

// IsBadSetting reports whether err was marked by BadSetting.
func IsBadSetting(err error) bool { return errors.As(err, new(badSetting)) }
