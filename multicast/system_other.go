//go:build !linux

package multicast

import (
	"errors"
	"log/slog"
	"net"
	"net/netip"
)

// listenGroup binds the wildcard address, as package net does for any group. Systems other than Linux deliver to a
// socket only the groups that the socket itself has joined.
func listenGroup(group netip.AddrPort) (*net.UDPConn, error) {
	return net.ListenUDP("udp4", net.UDPAddrFromAddrPort(group))
}

func newSendSocket(conn *net.UDPConn, _ *slog.Logger) (SendSocket, error) {
	return plainSender{conn}, nil
}

func newReceiveSocket(conn *net.UDPConn, source netip.Addr, _ *slog.Logger) (ReceiveSocket, error) {
	return plainReceiver{conn, source}, nil
}

func newSystemAlarm() (alarm, error) { return nil, errors.ErrUnsupported }

// poller does nothing here: each socket is read by its own goroutine.
type poller struct{}

func (*poller) adopt(socket ReceiveSocket) ReceiveSocket { return socket }
