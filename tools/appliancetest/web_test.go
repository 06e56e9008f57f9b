package appliancetest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/browser"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/sheafnas/sheaf/tools/testbed"
)

type webToken struct{ Token, Server, Link string }

// webStory is an administrator's first day with the page, which n1 serves.
type webStory struct {
	*tab
	cluster *testbed.Cluster
	n1      *testbed.Node
	admin   webToken
}

func TestWebPage(t *testing.T) {
	t.Parallel()
	need(t, chromium)
	need(t, testbed.GuestNeeds)
	if *screenshots != "" && !t.Run("screenshots", takeScreenshots) {
		return
	}
	c := startCluster(t, 3, "")
	s := &webStory{tab: openTab(t), cluster: c, n1: c.Nodes[0]}
	s.admin = ask[webToken](t, s.n1, "token", "create", "alice", "--role", "admin")
	for _, chapter := range []struct {
		name string
		tell func()
	}{
		{"sign in", s.signIn}, {"create a volume", s.createVolume}, {"mount command", s.copyMountCommand}, {"export rules", s.editExports},
		{"snapshots", s.restoreSnapshot}, {"load", s.watchLoad}, {"every page", s.tour}, {"read-only", s.onlyRead},
		{"lost node", s.loseNode}, {"jobs", s.followJobs}, {"lost server", s.loseServer}, {"console and requests", s.checkRecords},
	} {
		if !t.Run(chapter.name, func(t *testing.T) { s.t = t; chapter.tell() }) {
			return
		}
	}
}

func (s *webStory) signIn() {
	s.visit(s.admin.Server)
	s.fill("Token", "sheaf_mistyped")
	s.checkLabels()
	s.press("Sign in")
	s.see("[role=alert]", "token")
	s.fill("Token", s.admin.Token)
	s.press("Sign in")
	s.see(section("Health"), "The cluster is healthy")
	s.see(section("Nodes up"), "3 of 3")
	s.press("Sign out")
	s.await("document.querySelector('h1').innerText === 'Sign in' && sessionStorage.length === 0")

	s.visit(s.admin.Link)
	s.see("aside", "alice", "Healthy")
	if address := evaluate[string](s.tab, "location.href"); address != s.admin.Server+"/#/" {
		s.t.Errorf("the address bar shows %s", address)
	}
}

func (s *webStory) createVolume() {
	const markup = "<img src=x>"
	s.press("Create volume")
	s.fill("Name", markup)
	s.fill("Size", "1 GiB")
	s.fill("Who may mount it", testbed.Network)
	s.tick("Root on a client is root in the volume")
	s.checkLabels()
	s.press("Create")
	s.see("dialog [role=alert]", markup)
	s.fill("Name", "home")
	s.do(chromedp.KeyEvent(kb.Enter))
	s.see("h1", "home", "Healthy")
	s.see(section("Used"), "of 1 GiB", "1 GiB free") // a few bytes less, which is not "1,024 MiB"
	s.see(section("Export rules"), testbed.Network)
	s.await("%s.map(row => row.sort().join()).join(' ') === 'Current,Current,Leader Current,Current,Leader Current,Current,Leader'", tiles)
}

// tiles is the picture of a volume: for each member, what it says under each node.
const tiles = `[...document.querySelectorAll('.placement tbody tr')].map(row => [...row.querySelectorAll('td')].map(cell => cell.innerText.trim()))`

// copyMountCommand pastes each choice into a Linux client.
func (s *webStory) copyMountCommand() {
	script := ""
	for _, choice := range [][2]string{{"NFSv3", "3"}, {"NFSv4.1", "4.1"}, {"Newest", "4.2"}} {
		s.press(choice[0])
		s.see(section("Mount")+" [aria-pressed=true]", choice[0])
		s.press("Copy the mount command")
		s.await("navigator.clipboard.readText().then(text => text === document.querySelector('.command code').textContent)")
		script += fmt.Sprintf("%s\ngrep -F '%s:/home /mnt' /proc/mounts | grep -F vers=%s,\numount /mnt\n", s.clipboard(), s.n1.Address, choice[1])
	}
	guest, err := bed.Boot(40)
	must(s.t, err)
	defer guest.PowerOff()
	running, err := guest.Start(script)
	must(s.t, err)
	_, err = running.Next()
	must(s.t, err)
}

func (s *webStory) editExports() {
	type rule struct{ Access string }
	check := func(want ...rule) {
		if got := ask[struct{ Exports []rule }](s.t, s.n1, "volume", "show", "home").Exports; !slices.Equal(got, want) {
			s.t.Errorf("the rules are %v, want %v", got, want)
		}
	}
	s.press("Add rule")
	s.fill("Who may mount it", "192.0.2.0/24")
	s.tick("Clients may only read")
	s.press("Add rule")
	s.see(section("Export rules"), "Read-only, root squashed")
	check(rule{"rw"}, rule{"ro"})
	s.press("Remove the rule for 192.0.2.0/24")
	s.press("Remove")
	s.see("#notice", "Removed the rule")
	check(rule{"rw"})

	s.press("Add rule")
	s.fill("Who may mount it", "192.0.2.7")
	s.press("Security")
	s.checkLabels()
	s.fill("Flavors", "krb5p, krb5i")
	s.fill("Label of the clients", "s2")
	for _, box := range []string{
		"Require TLS with a client certificate", "Require a port below 1024", "Look up users’ groups on the server", "Clients may carry labels",
	} {
		s.tick(box)
	}
	s.press("Add rule")
	s.see("#notice", "refuses all its clients until")
	s.see(section("Export rules"), "krb5p or krb5i, mutual TLS, reserved ports, server-side groups, label s2", "trusted")

	// Of two rules for the same clients, the one that is pointed at goes.
	ask[any](s.t, s.n1, "export", "add", "home", "192.0.2.8", "--access", "ro")
	ask[any](s.t, s.n1, "export", "set", "home", "3", "--clients", "192.0.2.7")
	const buttons = `document.querySelectorAll('[aria-label="Remove the rule for 192.0.2.7"]')`
	s.await(buttons + ".length === 2 && (" + buttons + "[1].click(), true)")
	s.press("Remove")
	s.see("#notice", "Removed the rule")
	check(rule{"rw"}, rule{"rw"})
	ask[any](s.t, s.n1, "export", "remove", "home", "2")
}

func (s *webStory) restoreSnapshot() {
	client, err := testbed.Mount("home", s.n1.Address)
	must(s.t, err)
	defer client.Close()
	file, err := client.Create("notes")
	must(s.t, err)
	write := func(text string) {
		_, err := client.Write(file, 0, []byte(text))
		must(s.t, err)
	}
	check := func(want string) {
		s.t.Helper()
		file, err := client.Lookup("notes")
		must(s.t, err)
		got, err := client.Read(file, 0, 100)
		if must(s.t, err); string(got.Data) != want {
			s.t.Fatalf("the file holds %q, want %q", got.Data, want)
		}
	}
	write("as it was")
	s.see(section("Snapshots"), "There are no snapshots")
	s.press("Take snapshot")
	s.fill("Name", "monday")
	s.press("Take snapshot")
	s.see(section("Snapshots"), "monday")
	write("overwritten")

	must(s.t, s.n1.Snapshot("kept", "home"))
	s.press("Restore monday")
	s.see("dialog", "Take volume home back to snapshot monday")
	s.press("Cancel")
	check("overwritten")
	s.press("Restore monday")
	s.press("Restore")
	s.see("#notice", "Restored home")
	check("as it was")

	s.press("Delete monday")
	s.press("Delete")
	s.await("[...document.querySelectorAll(%q)].map(name => name.innerText).join() === 'kept'", section("Snapshots")+" .name")
}

// keepBusy repeats a step until the test ends.
func keepBusy(t *testing.T, step func() error) {
	ctx, stop := context.WithCancel(context.Background())
	var working sync.WaitGroup
	working.Go(func() {
		for ctx.Err() == nil {
			if err := step(); err != nil {
				t.Error(err)
				return
			}
		}
	})
	t.Cleanup(func() { stop(); working.Wait() })
}

func (s *webStory) watchLoad() {
	s.press("Overview")
	s.see(section("Hot files"), "All is quiet")
	client, err := testbed.Mount("home", s.cluster.Nodes[1].Address)
	must(s.t, err)
	s.t.Cleanup(client.Close)
	file, err := client.Create("<img src=x onerror=alert(1)>\n\x1b[2J")
	must(s.t, err)
	keepBusy(s.t, func() error {
		time.Sleep(20 * time.Millisecond)
		_, written := client.Write(file, 0, make([]byte, 8<<10))
		_, read := client.Read(file, 0, 4<<10)
		return errors.Join(written, read)
	})

	// The page is drawn anew behind a form that is half filled in.
	s.press("Create volume")
	s.fill("Size", "half")
	s.see(section("Busiest clients"), client.From)
	s.see(section("Hot files"), `<img src=x onerror=alert(1)>\n\x1b[2J`)
	s.see(section("Throughput")+" .legend .second", "KiB/s")
	for _, chart := range []string{"Operations", "Throughput"} {
		s.await("[...document.querySelectorAll(%q)].some(line => line.getBBox().height > 0)", section(chart)+" path.line")
	}
	s.see(section("Latency")+" .legend .second dd", "s")
	s.await("document.activeElement.value === 'half' && document.querySelectorAll('main img, dialog img').length === 0")
	s.do(chromedp.KeyEvent(kb.Escape))

	s.press(client.From)
	s.see(".chip", client.From)
	s.press("Latency")
	s.see("main [aria-label='Order of the tables'] [aria-pressed=true]", "Latency")
	s.see(section("Operations by kind"), "WRITE")

	// A link can hold any text too, such as what turns its neighbours round.
	s.do(chromedp.Evaluate[chromedp.Void](`location.hash = '#/activity?client=<b>\u202egnp'`))
	s.see(".chip", `<b>\u202egnp`)
	s.see("main [role=alert]", "is not a client's address")
}

// tour looks at each page on a phone.
func (s *webStory) tour() {
	s.resize(360, 740)
	defer s.resize(1280, 860)
	for _, stop := range [][]string{
		{"Overview", "The cluster is healthy"}, {"Activity", "Busiest volumes"}, {"Nodes", s.cluster.Nodes[2].Address},
		{"Jobs", "Restore volume", "Nothing is running"}, {"Events", "n2"}, {"Audit log", "volume restore home monday", "<img src=x>", "alice"},
		{"Volumes", "vol0"}, {"home", "Member 2"},
	} {
		s.press(stop[0])
		s.see("h1", stop[0])
		s.see("main", stop[1:]...)
		s.checkLabels()
		if evaluate[bool](s.tab, "[...document.querySelectorAll('html, .scroll')].some(box => box.scrollWidth > box.clientWidth)") {
			s.t.Errorf("%s scrolls sideways", stop[0])
		}
	}
	const ground = "getComputedStyle(document.body).backgroundColor"
	light := evaluate[string](s.tab, ground)
	s.press("Switch to the dark theme")
	s.await("%s !== %q", ground, light)
}

func (s *webStory) onlyRead() {
	s.visit(ask[webToken](s.t, s.n1, "token", "create", "bob", "--role", "read-only").Link)
	s.see("aside", "bob", "read-only")
	for _, page := range []string{"Overview", "Volumes", "home"} {
		s.press(page)
		s.see("h1", page)
		s.await("document.querySelector('main .loading') === null")
		buttons := evaluate[[]string](s.tab, "[...document.querySelectorAll('main button:not([aria-pressed])')].map(button => button.innerText)")
		if changing := slices.DeleteFunc(buttons, func(label string) bool { return label == "Copy" }); len(changing) > 0 {
			s.t.Errorf("%s offers %q", page, changing)
		}
	}
	ask[any](s.t, s.n1, "token", "revoke", "bob")
	s.see("main", "Sign in", "revoked")
	s.fill("Token", s.admin.Token)
	s.press("Sign in")
	s.see("h1", "home", "Healthy")
}

func (s *webStory) loseNode() {
	ask[any](s.t, s.n1, "volume", "create", "scratch", "--copies", "1")
	must(s.t, s.n1.Snapshot("old", "scratch"))
	s.setWindow(browser.WindowStateMinimized)
	must(s.t, s.cluster.Nodes[2].Kill())
	asked := len(s.requested())
	time.Sleep(2500 * time.Millisecond) // longer than the page's pause
	if more := s.requested()[asked:]; len(more) > 0 {
		s.t.Errorf("a hidden tab asked for %v", more)
	}
	s.setWindow(browser.WindowStateNormal)
	s.see("h1", "Degraded")
	s.await("%s.map(row => row[2]).join() === 'Down,Down,Down'", tiles)
	s.press("Overview")
	s.see(section("Health"), "A node is down", "start n3 again", "sheaf node replace n3")
	s.see(section("Nodes up"), "2 of 3")
	s.press("Nodes")
	s.see(section("Node n3"), "Down")
	s.press("Events")
	s.fill("Filter events", "node_lost")
	s.see("tbody", "Critical", "start n3 again")
}

// followJobs has jobs wait for the member of scratch that was lost with n3.
func (s *webStory) followJobs() {
	ask[any](s.t, s.n1, "snapshot", "delete", "scratch", "old")
	var job int
	for i := range 6 { // each fails after ten seconds of its turn, so the last waits for a minute
		job = ask[struct{ Job int }](s.t, s.n1, "snapshot", "create", "scratch", fmt.Sprint("new", i), "--no-wait").Job
	}
	s.press("Jobs")
	s.see(section("Unfinished"), "Delete snapshot", "Running", "2 of 3 members")
	s.await("[...document.querySelectorAll('[role=progressbar]')].some(bar => bar.ariaValueNow === '67')")
	s.press(fmt.Sprint("Cancel job ", job))
	s.press("Stop the job")
	s.see(section("Ended"), "Cancelled")
}

func (s *webStory) loseServer() {
	must(s.t, s.n1.Kill())
	s.see("[role=alert]", "does not answer")
	s.see(section("Ended"), "Cancelled")
	must(s.t, s.cluster.Start())
	s.see(section("Unfinished"), "Nothing is running")
	s.await("document.querySelector('[role=alert]') === null")
}

func (s *webStory) checkRecords() {
	for _, message := range s.messages() {
		// Chromium itself notes each answer of the API that is not a success.
		if message.Source != "network" || !strings.HasPrefix(message.URL, s.admin.Server+"/v1/") {
			s.t.Errorf("the console says: %v", message)
		}
	}
	requests := s.requested()
	if !slices.Contains(requests, fmt.Sprint(s.admin.Server, "/v1/volume/restore")) {
		s.t.Errorf("not all requests were seen: %v", requests)
	}
	for _, url := range requests {
		if !strings.HasPrefix(url, s.admin.Server+"/") || strings.Contains(url, s.admin.Token) {
			s.t.Errorf("the page asked for %s", url)
		}
	}
}
