package admin

import (
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/value"
)

func now() cf.Time { return cf.Time(time.Now().UnixNano()) }

// timeOf keeps zero, which stands for no time.
func timeOf(t cf.Time) time.Time {
	if t == 0 {
		return time.Time{}
	}
	return time.Unix(0, int64(t)).UTC()
}

func formatTime(t time.Time) string {
	if t.IsZero() {
		return "-"
	}
	return t.Format(time.RFC3339)
}

// deadline returns zero for nil.
func deadline(d *value.Deadline) (cf.Time, error) {
	if d == nil {
		return 0, nil
	}
	until, err := d.After(time.Now())
	return cf.Time(until.UnixNano()), err
}
