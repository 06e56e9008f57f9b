package admin

import (
	"context"
	"fmt"
	"io"
	"runtime"
	"runtime/debug"
)

// Version returns the version that the Go tool stamped on this program: a tag,
// or one made from the commit.
func Version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

var supportCommands = []*Command{
	{
		Name: "support bundle", Summary: "Store every node's state, logs and metrics in one file, without secrets",
		Privileged: true, Early: true, Timeout: changeTimeout, action: does((*Service).bundleSupport),
	},
	{
		Name: "version", Summary: "Print this program's version",
		Effect: Offline, action: does((*Service).version),
	},
}

type build struct {
	Version  string `json:"version"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

func (*Service) version(context.Context, *noRequest) (*build, error) {
	return &build{Version: Version(), Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH}, nil
}

func (b *build) Print(w io.Writer) { fmt.Fprintf(w, "sheaf %s, %s, %s\n", b.Version, b.Go, b.Platform) }
