package ts

import "bytes"

// Chunk is the part of a followed track that one packet carries.
type Chunk struct {
	Role Role
	Data []byte // valid for as long as the packet is
	// Begins and Ends mean that a PES packet begins with Data, and is known to end with it.
	Begins, Ends bool
	// Lost means that the chunk does not continue the last one, as when packets are missing between them.
	Lost bool

	// The fields below are set only if the chunk begins a PES packet that has a timestamp.
	IsTimed bool
	At      Time  // when its first frame is decoded
	Stamp   Stamp // the same, as the stream has it
	Delay   Time  // how much later that frame is shown
	// Jumped means that the track does not continue from its last frame: it has other timestamps, or another PID.
	Jumped bool
	// IsRandomAccess means that the muxer has marked the frame as one at which a player can start.
	IsRandomAccess bool
}

// Demuxer follows one programme's picture and sound. It takes the first picture that it meets, and moves to another
// when the tables no longer list that. Until the tables have come it goes by the look of the PES packets, so it can
// start anywhere in a stream.
type Demuxer struct {
	Clock  Clock
	tables tables
	tracks [2]track
	codec  Codec
}

type track struct {
	pid       PID // zero until a track is chosen
	last      [PacketSize]byte
	counts    bool // its continuity counter has advanced, which a few muxers never make it do
	isInPES   bool
	wasAbsent bool // the programme has had no such track since the last PES packet
	left      int  // what the current PES packet lacks of its stated length
}

// NewDemuxer returns a Demuxer that begins by following the picture on pid, unless that is zero.
func NewDemuxer(pid PID) *Demuxer {
	d := new(Demuxer)
	d.tracks[Picture].pid = pid
	return d
}

// PID returns the track that is followed in a role, or zero.
func (d *Demuxer) PID(role Role) PID { return d.tracks[role].pid }

// PictureCodec returns the codec of the picture, or "" if that is not known yet.
func (d *Demuxer) PictureCodec() Codec { return d.codec }

// SoundCodec returns the codec of the sound as the tables give it, or "" if they have not come.
func (d *Demuxer) SoundCodec() Codec {
	if prog := d.programme(); prog != nil {
		return prog.codecs[Sound]
	}
	return ""
}

// Lacks reports whether the tables say that the programme has no track in a role.
func (d *Demuxer) Lacks(role Role) bool {
	prog := d.programme()
	return prog != nil && prog.tracks[role] == 0
}

// Layout is what the tables say of a programme. Tracks and Codecs are by role, and zero for a role that has no track.
type Layout struct {
	MapTable PID
	Tracks   [2]PID
	Codecs   [2]Codec
}

// Layout returns the layout of the programme that is followed. It is zero until the tables have come.
func (d *Demuxer) Layout() Layout {
	if prog := d.programme(); prog != nil {
		return Layout{MapTable: prog.pmtPID, Tracks: prog.tracks, Codecs: prog.codecs}
	}
	return Layout{}
}

// IsKeyframe reports whether a player can start with a chunk that has just been returned.
func (d *Demuxer) IsKeyframe(c Chunk) bool {
	if !c.IsTimed || c.Role == Sound {
		return c.IsTimed && d.Lacks(Picture)
	}
	isKey, _ := SniffKeyframe(d.codec, c.Data)
	return isKey || c.IsRandomAccess
}

// IsMapTable reports whether pid carries a PMT.
func (d *Demuxer) IsMapTable(pid PID) bool {
	for _, prog := range d.tables.programmes {
		if prog.pmtPID == pid {
			return true
		}
	}
	return false
}

// programme returns the programme that is followed, or nil if its table has not come.
func (d *Demuxer) programme() *programme {
	all, picture := d.tables.programmes, &d.tracks[Picture]
	switch {
	case len(all) == 1 && all[0].isKnown:
		return all[0]
	case !picture.isInPES && !d.tables.hasPicture(): // a multiplex of radio stations
		return d.tables.showing(0)
	case picture.pid != 0:
		return d.tables.showing(picture.pid)
	}
	return nil
}

// Add parses the next packet. It reports false for one that carries nothing of a followed track.
func (d *Demuxer) Add(p Packet) (Chunk, bool) {
	payload := p.Payload()
	if p.IsDamaged() || p.isScrambled() || len(payload) == 0 || d.tables.add(p) {
		return Chunk{}, false
	}
	if !p.BeginsUnit() {
		for role := range d.tracks {
			if t := &d.tracks[role]; t.pid == p.PID() && t.isInPES && !t.repeats(p) {
				return t.take(p, Chunk{Role: Role(role), Data: payload, Lost: t.skips(p)}), true
			}
		}
		return Chunk{}, false
	}

	header, data, ok := parsePES(payload)
	if !ok {
		return Chunk{}, false
	}
	role, ok := d.choose(p.PID(), header.streamID, data)
	t := &d.tracks[role]
	if !ok || t.repeats(p) {
		return Chunk{}, false
	}
	isSame := t.isInPES && t.pid == p.PID()
	c := Chunk{Role: role, Data: data, Begins: true, Lost: t.isInPES && (!isSame || t.skips(p))}
	if header.isTimed {
		c.IsTimed, c.Stamp, c.IsRandomAccess = true, header.dts, p.hasFlag(flagRandomAccess)
		c.At, c.Jumped = d.Clock.Place(role, header.dts, c.Lost || t.wasAbsent)
		t.wasAbsent = false
		d.tracks[1-role].wasAbsent = d.tracks[1-role].wasAbsent || d.Lacks(1-role)
		c.Jumped = c.Jumped || t.isInPES && !isSame
		c.Delay = max(0, min(header.pts.Since(header.dts), maxSlide))
	}
	if role == Picture {
		d.identifyPicture(p.PID(), data)
	}
	t.pid, t.isInPES, t.left = p.PID(), true, header.length
	return t.take(p, c), true
}

// choose returns the role of the PES packet that begins on pid, and whether its track is to be followed.
func (d *Demuxer) choose(pid PID, streamID byte, data []byte) (Role, bool) {
	if prog := d.programme(); prog != nil {
		if pid == prog.tracks[Picture] {
			return Picture, true
		}
		if pid == prog.tracks[Sound] {
			return Sound, true
		}
		if prog.tracks[Picture] != 0 {
			return Sound, false
		}
	}
	picture := &d.tracks[Picture]
	if d.tables.showing(pid) != nil && (picture.pid == 0 || d.isGone(picture.pid)) {
		return Picture, true
	}
	role, ok := roleOf(streamID, data)
	if ok && role == Sound && pid == picture.pid { // the PID has changed its role
		*picture = track{}
	}
	isFree := d.tracks[role].pid == 0 && (role == Sound || !d.tables.hasPicture())
	return role, ok && (isFree || d.tracks[role].pid == pid)
}

// isGone reports whether the tables have ceased to list the picture on pid.
func (d *Demuxer) isGone(pid PID) bool {
	for _, prog := range d.tables.programmes {
		if !prog.isKnown || prog.tracks[Picture] == pid {
			return false
		}
	}
	return true
}

func (d *Demuxer) identifyPicture(pid PID, data []byte) {
	if prog := d.tables.showing(pid); prog != nil {
		d.codec = prog.codecs[Picture]
	} else if d.codec == "" {
		d.codec = SniffPicture(data)
	}
}

// repeats reports whether p is a copy of the track's last packet, which the standard allows.
func (t *track) repeats(p Packet) bool {
	return p[3] == t.last[3] && bytes.Equal(p, t.last[:]) && t.counts
}

// skips reports whether the continuity counter shows that packets are missing before p.
func (t *track) skips(p Packet) bool {
	step := (p.Counter() - Packet(t.last[:]).Counter()) & 0x0F
	t.counts = t.counts || step != 0
	return step != 1 && t.counts && !p.hasFlag(flagDiscontinuity)
}

// take records p as the track's last packet, and completes its chunk.
func (t *track) take(p Packet, c Chunk) Chunk {
	copy(t.last[:], p)
	c.Ends = t.left == len(c.Data) || t.left == 0 && p.isPadded()
	t.left = max(0, t.left-len(c.Data))
	return c
}
