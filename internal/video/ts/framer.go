package ts

// Strides are the packet sizes in use: plain, with a time code before the packet, and with parity after it.
var Strides = [...]int{PacketSize, 192, 204}

// Framer splits bytes into packets, and skips any that belong to none.
type Framer struct {
	rest   []byte
	stride int // of the last packet
}

// Split calls add for each packet that data completes. A packet is whole only if a sync byte follows it, so the last
// one waits for more data, unless isLast is set.
func (f *Framer) Split(data []byte, isLast bool, add func(Packet)) {
	const longest = 204
	if len(f.rest) > 0 {
		// Copy only as much as it takes to get past the bytes that are left over.
		head := data[:min(len(data), 2*longest)]
		f.rest = append(f.rest, head...)
		left := f.scan(f.rest, isLast, add)
		if len(head) == len(data) {
			f.rest = append(f.rest[:0], left...)
			return
		}
		data = data[len(head)-len(left):]
	}
	f.rest = append(f.rest[:0], f.scan(data, isLast, add)...)
}

// scan calls add for each packet in data, and returns the bytes that it cannot judge yet.
func (f *Framer) scan(data []byte, isLast bool, add func(Packet)) []byte {
	for len(data) > Strides[len(Strides)-1] || isLast && len(data) >= PacketSize {
		if !f.isPacket(data) {
			data = data[1:]
			continue
		}
		add(data[:PacketSize])
		data = data[min(f.stride, len(data)):]
	}
	return data
}

func (f *Framer) isPacket(data []byte) bool {
	if data[0] != SyncByte {
		return false
	}
	isFollowed := func(stride int) bool { return len(data) <= stride || data[stride] == SyncByte }
	if f.stride > 0 && isFollowed(f.stride) {
		return true
	}
	for _, stride := range Strides {
		if isFollowed(stride) {
			f.stride = stride
			return true
		}
	}
	return false
}
