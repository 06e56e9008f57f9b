package admin

// Feed is a Page of a list that has no end. As JSON each item is a line.
type Feed interface {
	Page
	Endless()
}
