//go:build !linux

package quicktcp

import "net"

// Listener returns l as it is.
func Listener(l net.Listener) net.Listener { return l }

// WithMore calls write.
func WithMore(_ net.Conn, write func() error) error { return write() }

// Plain returns conn as it is.
func Plain(conn net.Conn) net.Conn { return conn }
