package appliancetest

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/accessibility"
	"github.com/chromedp/cdproto/browser"
	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/sheafnas/sheaf/tools/testbed"
)

var chromium = testbed.Needs{"chromium": "chromium"}

// tab is a headless Chromium that is used as a person would: by what it shows, and with the keyboard.
type tab struct {
	t   *testing.T
	ctx context.Context

	mu       sync.Mutex
	requests []string // URLs
	console  []chromedp.ConsoleMessage
}

func openTab(t *testing.T) *tab {
	t.Helper()
	home, err := os.MkdirTemp(bed.Scratch, "chromium")
	must(t, err)
	desk, err := bed.NewDesk()
	must(t, err)
	t.Cleanup(func() { must(t, desk.Remove()) })
	ctx, quit := chromedp.NewExecAllocator(context.Background(), append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath("chromium"), chromedp.UserDataDir(home), chromedp.Env("HOME="+home), chromedp.StartTimeout(2*time.Minute),
		chromedp.ModifyCmdFunc(desk.Seat),
		chromedp.NoSandbox,        // it runs as root
		chromedp.IgnoreCertErrors, // as a user does who accepts the cluster's certificate
		chromedp.DisableGPU, chromedp.Flag("no-proxy-server", true), chromedp.Flag("hide-scrollbars", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 198.18.*"))...)
	b := &tab{t: t}
	b.ctx, _ = chromedp.NewContext(ctx, chromedp.WithListener(func(event any) {
		if sent, ok := event.(*network.EventRequestWillBeSent); ok {
			b.mu.Lock()
			defer b.mu.Unlock()
			b.requests = append(b.requests, sent.Request.URL)
		}
	}))
	messages := chromedp.Console(b.ctx)
	var reading sync.WaitGroup
	reading.Go(func() {
		for message, err := range messages {
			if err != nil {
				return
			}
			b.mu.Lock()
			b.console = append(b.console, message)
			b.mu.Unlock()
		}
	})
	t.Cleanup(func() { quit(); reading.Wait() })
	b.resize(1280, 860)
	_, err = chromedp.CallBrowser(b.ctx, browser.SetPermission, browser.SetPermissionParams{
		Permission: &browser.PermissionDescriptor{Name: "clipboard-read"}, Setting: browser.PermissionSettingGranted,
	})
	must(t, err)
	return b
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	must(b.t, chromedp.Do(b.ctx, steps...))
}

func (b *tab) resize(width, height int64) { b.do(chromedp.EmulateViewport(width, height)) }

// visit loads a page anew, even if only its fragment differs from the last.
func (b *tab) visit(url string) { b.do(chromedp.Navigate("about:blank"), chromedp.Navigate(url)) }

func evaluate[T any](b *tab, format string, args ...any) T {
	b.t.Helper()
	result, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](fmt.Sprintf(format, args...), chromedp.EvalAwaitPromise))
	must(b.t, err)
	return result
}

// await waits until an expression is true.
func (b *tab) await(format string, args ...any) {
	b.t.Helper()
	expression := fmt.Sprintf(format, args...)
	err := testbed.Eventually(func() error {
		if evaluate[bool](b, "Promise.resolve(%s).then(Boolean)", expression) {
			return nil
		}
		return fmt.Errorf("this never held: %s", expression)
	})
	if err != nil {
		b.t.Fatalf("%v\nThe page says:\n%s\nThe console says: %v", err, b.text("body"), b.messages())
	}
}

func (b *tab) text(selector string) string {
	b.t.Helper()
	return evaluate[string](b, "document.querySelector(%q)?.innerText ?? ''", selector)
}

// see waits until the first element that matches shows all the texts.
func (b *tab) see(selector string, texts ...string) {
	b.t.Helper()
	for _, text := range texts {
		b.await("document.querySelector(%q)?.innerText.includes(%q)", selector, text)
	}
}

func section(label string) string { return fmt.Sprintf("section[aria-label=%q]", label) }

// focus waits for a control with a label that is not covered by something else.
func (b *tab) focus(label string) {
	b.t.Helper()
	b.await(`[...document.querySelectorAll('a, button, input, summary')].some(control => {
		if ((control.ariaLabel ?? control.labels?.[0]?.innerText ?? control.innerText).trim() !== %q) return false;
		control.focus();
		const box = control.getBoundingClientRect();
		return document.activeElement === control && control.contains(document.elementFromPoint(box.x + box.width / 2, box.y + box.height / 2));
	})`, label)
}

func (b *tab) press(label string) {
	b.t.Helper()
	b.focus(label)
	b.do(chromedp.KeyEvent(kb.Enter))
}

func (b *tab) tick(label string) {
	b.t.Helper()
	b.focus(label)
	b.do(chromedp.KeyEvent(" "))
}

// fill replaces what a field holds.
func (b *tab) fill(label, text string) {
	b.t.Helper()
	b.focus(label)
	b.do(chromedp.Evaluate[chromedp.Void]("document.activeElement.select()"))
	_, err := chromedp.Call(b.ctx, input.InsertText, input.InsertTextParams{Text: text})
	must(b.t, err)
}

func (b *tab) clipboard() string {
	b.t.Helper()
	return evaluate[string](b, "navigator.clipboard.readText()")
}

// setWindow minimizes or restores the window.
func (b *tab) setWindow(state browser.WindowState) {
	b.t.Helper()
	window, err := chromedp.Call(b.ctx, browser.GetWindowForTarget, browser.GetWindowForTargetParams{})
	must(b.t, err)
	_, err = chromedp.CallBrowser(b.ctx, browser.SetWindowBounds, browser.SetWindowBoundsParams{WindowID: window.WindowID, Bounds: &browser.Bounds{WindowState: state}})
	must(b.t, err)
	b.await("document.hidden === %t", state == browser.WindowStateMinimized)
}

// checkLabels fails if a screen reader would find a control or a picture without a name.
func (b *tab) checkLabels() {
	b.t.Helper()
	tree, err := chromedp.Call(b.ctx, accessibility.GetFullAXTree, accessibility.GetFullAXTreeParams{})
	must(b.t, err)
	roles, checked := strings.Fields(`"button" "link" "textbox" "searchbox" "checkbox" "combobox" "image" "meter" "progressbar" "dialog"`), 0
	for _, node := range tree.Nodes {
		if node.Ignored || node.Role == nil || !slices.Contains(roles, string(node.Role.Value)) {
			continue
		}
		if checked++; node.Name == nil || len(node.Name.Value) <= len(`""`) {
			b.t.Errorf("a %s has no name at %s", node.Role.Value, evaluate[string](b, "location.hash"))
		}
	}
	if checked == 0 {
		b.t.Error("the page has no controls")
	}
}

func (b *tab) requested() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.requests)
}

func (b *tab) messages() []chromedp.ConsoleMessage {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.console)
}
