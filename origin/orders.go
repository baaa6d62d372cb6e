package origin

import (
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"patchcast/internal/disk"
	"patchcast/internal/wire"
)

// orderBook holds the operator's pins and withdrawals, and saves them in the state folder.
type orderBook struct {
	path     string
	onChange func(wire.Orders)

	changing sync.Mutex // held through a change, which includes a write to the disk
	mu       sync.Mutex // guards the fields below
	orders   wire.Orders
	digest   []byte
}

type savedOrders struct {
	disk.Format
	Orders wire.Orders `json:"orders"`
}

var ordersFormat = disk.Format{Kind: "orders", Version: 1}

// openOrderBook calls onChange with the saved orders, and later after each change. It fails if the file is damaged,
// since ignoring that would offer withdrawn videos again.
func openOrderBook(stateDir string, onChange func(wire.Orders)) (*orderBook, error) {
	b := &orderBook{path: filepath.Join(stateDir, "orders.json"), onChange: onChange}
	saved, err := disk.ReadJSON[savedOrders](b.path)
	if err == nil && saved.Format != ordersFormat {
		err = fmt.Errorf("its format is %d, and this origin knows %d", saved.Version, ordersFormat.Version)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("cannot read the pins and withdrawals: restore %s, or remove it and give them again: %w",
			b.path, err)
	}
	b.set(saved.Orders.Merge(nil))
	return b, nil
}

func (b *orderBook) set(orders wire.Orders) {
	sum := sha256.New()
	for _, o := range orders {
		fmt.Fprintln(sum, signedText(o))
	}
	b.mu.Lock()
	b.orders, b.digest = orders, sum.Sum(nil)
	b.mu.Unlock()
	b.onChange(orders)
}

func (b *orderBook) all() wire.Orders {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.orders
}

// tag returns a text that changes whenever the orders or their signatures do. It is empty if there are no orders.
func (b *orderBook) tag(token string) string {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.orders) == 0 {
		return ""
	}
	return wire.Sign(token, string(b.digest))[:16]
}

// give adds new orders. They are later than every known one, even if another origin's clock is ahead.
func (b *orderBook) give(orders wire.Orders) error {
	given := time.Now().UnixMilli()
	if known := b.all(); len(known) > 0 {
		given = max(given, known[len(known)-1].Given+1)
	}
	for i := range orders {
		orders[i].Given = given
	}
	return b.add(orders)
}

// add takes the orders that are later than those in the book. They take effect only once they have been saved.
func (b *orderBook) add(more wire.Orders) error {
	b.changing.Lock()
	defer b.changing.Unlock()
	merged, inForce := b.all().Merge(more), 0
	for i, o := range merged {
		if merged[i].Signature = ""; !o.Verb.Undoes() {
			inForce++
		}
	}
	if slices.Equal(merged, b.all()) {
		return nil
	} else if inForce > wire.MaxOrders/2 {
		return wire.Fullf("the origin is full, at %d pins and withdrawals: undo some", wire.MaxOrders/2)
	}
	if err := disk.WriteJSON(b.path, savedOrders{ordersFormat, merged}); err != nil {
		return fmt.Errorf("cannot keep the order in the --state folder, so nothing has changed: %w", err)
	}
	b.set(merged)
	return nil
}

// signed returns the orders with signatures, for a proxy to take to another origin that has the same publish token.
func (b *orderBook) signed(token string) wire.Orders {
	orders := slices.Clone(b.all())
	for i, o := range orders {
		orders[i].Signature = wire.Sign(token, signedText(o))
	}
	return orders
}

func isSigned(o wire.Order, token string) bool {
	return token != "" && hmac.Equal([]byte(o.Signature), []byte(wire.Sign(token, signedText(o))))
}

func signedText(o wire.Order) string {
	return fmt.Sprintf("patchcast order %q %q %q %q %d", o.Verb, o.ID, o.Site, o.Hours, o.Given)
}
