package media

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"time"
)

// CanTakeFrames reports whether ffmpeg is installed.
func CanTakeFrames() bool {
	_, err := exec.LookPath("ffmpeg")
	return err == nil
}

// TakeFrame returns a small JPEG of a frame of the video at path. It skips the opening, which is often black.
func TakeFrame(ctx context.Context, path string, length time.Duration) ([]byte, error) {
	const timeout, maxOpening = 20 * time.Second, 30 * time.Second
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	// A seek in a transport stream finds no frame after the last keyframe, so the start is the second choice.
	for _, at := range []time.Duration{min(length/10, maxOpening), 0} {
		frame, _ := exec.CommandContext(ctx, "ffmpeg", "-v", "quiet", "-nostdin", "-threads", "1",
			"-protocol_whitelist", "file", "-format_whitelist", probeFormats+",mpegts,matroska",
			"-ss", fmt.Sprintf("%.3f", at.Seconds()), "-i", "file:"+path,
			"-an", "-frames:v", "1", "-vf", "scale=480:min(960\\,480/dar),setsar=1", "-q:v", "5", "-f", "mjpeg", "-",
		).Output()
		if len(frame) > 0 {
			return frame, nil
		}
	}
	return nil, cmp.Or(ctx.Err(), errors.New("ffmpeg finds no frame in it"))
}
