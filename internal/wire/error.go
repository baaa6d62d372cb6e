package wire

import (
	"errors"
	"fmt"
	"net/http"
)

// Error is a refusal, as a daemon sends it and as its caller gets it back.
type Error struct {
	Status  int    `json:"-"`
	Message string `json:"error"`
	Full    bool   `json:"full,omitempty"` // the daemon is at its capacity
}

// Errorf returns a refusal with an HTTP status.
func Errorf(status int, format string, args ...any) error {
	return &Error{Status: status, Message: fmt.Sprintf(format, args...)}
}

// Fullf returns the refusal of a daemon that is at its capacity.
func Fullf(format string, args ...any) error {
	return &Error{Status: http.StatusServiceUnavailable, Message: fmt.Sprintf(format, args...), Full: true}
}

// IsFull reports whether an error is such a refusal.
func IsFull(err error) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && e.Full
}

func (e *Error) Error() string { return e.Message }

// StatusOf returns the HTTP status of a refusal, and zero for any other error.
func StatusOf(err error) int {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Status
	}
	return 0
}

// Final reports whether asking again is of no use.
func Final(err error) bool {
	status := StatusOf(err)
	return status >= http.StatusBadRequest && status < http.StatusInternalServerError && !IsBusy(status)
}

// IsBusy reports whether a status asks the caller to try again, though it puts the fault on the caller.
func IsBusy(status int) bool {
	return status == http.StatusRequestTimeout || status == http.StatusTooEarly || status == http.StatusTooManyRequests
}

type badSetting struct{ error }

func (e badSetting) Unwrap() error { return e.error }

// BadSetting marks the error of a setting that is wrong in itself, so that to start again with it is of no use.
func BadSetting(err error) error { return badSetting{err} }

// IsBadSetting reports whether an error is so marked.
func IsBadSetting(err error) bool { return errors.As(err, new(badSetting)) }
