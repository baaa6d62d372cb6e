// Package quicktcp makes a server's TCP connections cheaper, where that can be done.
//
// A daemon that serves patches is idle between requests. Each system call that Go is told of then wakes the runtime's
// monitor thread, which costs as much as the request. Calls on a socket cannot block, so these connections make them
// without telling. They also send a header in one segment with the start of its file.
package quicktcp
