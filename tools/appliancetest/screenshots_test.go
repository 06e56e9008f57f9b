package appliancetest

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/sheafnas/sheaf/tools/testbed"
)

var (
	screenshots = flag.String("screenshots", "", "write the manual's pictures of the web page to this `folder`, from the module's root")
	gallery     = flag.Bool("gallery", false, "with -screenshots, add every other page, the dark theme, a phone and lost nodes")
)

// takeScreenshots needs over a minute to fill the charts. It is no test of its own, since CI allows no skip.
func takeScreenshots(t *testing.T) {
	c := launch(t, testbed.ClusterSpec{Layout: testbed.Shared, Nodes: []string{"", "", ""}, Floating: 3, Volumes: "[]"})
	n1 := c.Nodes[0]
	run := func(line string) { ask[any](t, n1, strings.Fields(line)...) }
	for _, volume := range []string{"projects --size 2G", "builds --size 10G", "media --size 20G"} {
		run("volume create " + volume + " --no-root-squash --clients " + testbed.Network)
	}
	run("schedule add projects daily --keep 7")
	for i, work := range []pretendUser{
		{"projects", "simulation.h5", 192, 64 << 10, 0.3, 4 * time.Millisecond},
		{"media", "interview-4k.mov", 128, 256 << 10, 0, 12 * time.Millisecond},
		{"builds", "objects.pack", 48, 16 << 10, 0.5, 10 * time.Millisecond},
		{"projects", "results.sqlite", 16, 4 << 10, 0.1, 2 * time.Millisecond},
	} {
		work.start(t, i, c.Floating[i%len(c.Floating)])
		run(fmt.Sprintf("snapshot create %s %s", work.volume, []string{"before-import", "rough-cut", "release-1.4", "after-import"}[i]))
	}

	b := openTab(t)
	b.visit(ask[webToken](t, n1, "token", "create", "alice", "--role", "admin").Link)
	b.resize(1280, 772)
	b.await("document.querySelector('.chart path.line')?.getBBox().width > 99")
	b.photograph("overview")
	b.press("Volumes")
	b.press("projects")
	b.see(section("Snapshots"), "MiB")
	b.resize(1280, 734)
	b.photograph("volume")
	b.resize(1280, 860)
	if *gallery {
		b.photographTheRest(c)
	}
}

// pretendUser reads and writes one file at random, at a pace that swells and ebbs.
type pretendUser struct {
	volume, file string
	mib, block   int
	writes       float64 // share
	pause        time.Duration
}

func (u pretendUser) start(t *testing.T, number int, server string) {
	client, err := testbed.Mount(u.volume, server)
	must(t, err)
	t.Cleanup(client.Close)
	client.From = testbed.Address(5 + number)
	file, err := client.Create(u.file)
	must(t, err)
	data := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	for i := range u.mib {
		_, err := client.Write(file, uint64(i)<<20, data)
		must(t, err)
	}
	random, began := rand.New(rand.NewPCG(uint64(number), 0)), time.Now()
	keepBusy(t, func() (err error) {
		time.Sleep(time.Duration(float64(u.pause) * (1 + 0.7*math.Sin(time.Since(began).Seconds()/float64(3+number)))))
		if offset := uint64(random.IntN(u.mib<<20/u.block) * u.block); random.Float64() < u.writes {
			_, err = client.Write(file, offset, data[:u.block])
		} else {
			_, err = client.Read(file, offset, uint32(u.block))
		}
		return err
	})
}

func (b *tab) photograph(name string) {
	b.t.Helper()
	b.await("document.querySelector('.loading') === null")
	b.do(chromedp.Evaluate[chromedp.Void]("document.activeElement.blur()"))
	picture, err := chromedp.Run(b.ctx, chromedp.CaptureScreenshot())
	must(b.t, err)
	folder := *screenshots
	if !filepath.IsAbs(folder) {
		folder = filepath.Join(bed.Module, folder)
	}
	must(b.t, os.MkdirAll(folder, 0o755))
	must(b.t, os.WriteFile(filepath.Join(folder, name+".png"), picture, 0o644))
}

func (b *tab) photographTheRest(c *testbed.Cluster) {
	tour := func(prefix string, pages ...string) {
		for _, page := range pages {
			b.press(page)
			b.see("h1", page)
			b.photograph(prefix + strings.ToLower(strings.Fields(page)[0]))
		}
	}
	b.press("Restore before-import")
	b.photograph("restore")
	b.press("Cancel")
	tour("", "Activity", "Nodes", "Jobs", "Audit log", "Volumes")
	b.press("Create volume")
	b.photograph("create")
	b.press("Cancel")
	must(b.t, c.Nodes[2].Kill())
	b.see("aside", "problem")
	b.press("Switch to the dark theme")
	tour("dark-", "Nodes", "Events", "Overview", "Volumes", "projects")
	b.press("Switch to the light theme")
	b.resize(390, 1500)
	tour("phone-", "Overview", "Events", "Volumes", "projects")
	b.resize(1280, 860)
	must(b.t, c.Nodes[1].Kill())
	b.press("Overview")
	b.see(section("Health"), "no quorum")
	b.see("main [role=alert]", "no quorum")
	b.photograph("no-quorum")
	must(b.t, c.Nodes[0].Kill())
	b.see(".away", "does not answer")
	b.photograph("unreachable")
	must(b.t, c.Start())
	b.press("Sign out")
	b.see("h1", "Sign in")
	b.photograph("sign-in")
}
