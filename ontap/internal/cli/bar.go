package cli

import (
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
)

const (
	barDelay  = 500 * time.Millisecond // quicker work shows no bar
	barRedraw = 200 * time.Millisecond
	barWidth  = 20
)

// bar shows Progress on the terminal's present line. It draws by its own
// clock, so that the time goes on while the work stands still.
type bar struct {
	w    io.Writer
	size func() (columns, lines int)

	mu       sync.Mutex
	progress admin.Progress
	began    time.Time   // when it first heard of the work
	timer    *time.Timer // nil while there is no work
	drawn    bool
}

func (b *bar) show(p admin.Progress) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.progress = p; b.began.IsZero() {
		b.began = time.Now()
	}
	if b.timer == nil {
		b.timer = time.AfterFunc(barDelay-time.Since(b.began), b.draw)
	}
}

func (b *bar) draw() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.timer == nil {
		return
	}
	columns, _ := b.size()
	// The last column stays free, or some terminals would begin a new line.
	_, err := io.WriteString(b.w, "\r"+fill(barText(b.progress, time.Since(b.began)), max(columns-1, 1)))
	if b.drawn = true; err == nil {
		b.timer.Reset(barRedraw)
	}
}

// clear leaves the line empty until the next show. A nil bar has nothing to clear.
func (b *bar) clear() {
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.timer != nil {
		b.timer.Stop()
	}
	if b.drawn {
		_, _ = io.WriteString(b.w, "\r"+eraseLine) // what is printed next will fail too
	}
	b.timer, b.drawn = nil, false
}

// barText fills the bar by what is done. A mark moves through the rest, to show that the command lives.
func barText(p admin.Progress, elapsed time.Duration) string {
	cells := []byte(strings.Repeat(" ", barWidth))
	full := 0
	if p.Total > 0 {
		full = int(barWidth * min(max(float64(p.Done)/float64(p.Total), 0), 1))
	}
	copy(cells, strings.Repeat("=", full))
	if rest := barWidth - full; rest > 0 {
		cells[full+int(elapsed/barRedraw)%rest] = '.'
	}
	return plain.Line(fmt.Sprintf("[%s] %d/%d %s  %s  %s", cells, p.Done, p.Total, p.Unit, elapsed.Truncate(time.Second), p.Step))
}
