import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.StandardCopyOption;
import java.util.Arrays;

/**
 * One machine's stream, through machine_jni.c.
 *
 * <p>Usage: java Machine MODEL_BIN [STATE_FILE] &lt; rows.csv. With a state file, each row starts
 * with its time, and it prints scores and openings; else it prints whole events.
 */
public final class Machine implements AutoCloseable {
    static {
        System.loadLibrary("machine_jni");
    }

    public record Event(boolean isCondition, boolean isOpen, long startRow, long endRow, int channel,
            double startSeconds, long incident, byte[] text) {
        public String message() {
            return new String(text, StandardCharsets.UTF_8);
        }
    }

    private long handle;

    public Machine(Path model) throws IOException {
        handle = open(Files.readAllBytes(model));
    }

    /** The events that this row opens or closes. NaN is a missing value. */
    public synchronized Event[] push(double[] row) {
        return push(row, Double.NaN);
    }

    /** The same, with the row's time in seconds since 1970. */
    public synchronized Event[] push(double[] row, double seconds) {
        return push(handle, row, seconds);
    }

    /** Of the latest row; NaN while warming up. */
    public synchronized float score() {
        return score(handle);
    }

    /** Through another file, so that a crash leaves the state before. */
    public synchronized void save(Path state) throws IOException {
        Path partial = Files.write(Path.of(state + ".partial"), state(handle, null));
        Files.move(partial, state, StandardCopyOption.ATOMIC_MOVE);
    }

    public synchronized void restore(Path state) throws IOException {
        state(handle, Files.readAllBytes(state));
    }

    public synchronized Event[] openEvents() {
        return push(handle, null, Double.NaN);
    }

    public synchronized String channelName(int channel) {
        return new String(name(handle, channel), StandardCharsets.UTF_8);
    }

    @Override
    public synchronized void close() {
        free(handle);
        handle = 0;
    }

    private static native long open(byte[] model);

    private static native Event[] push(long handle, double[] row, double seconds);

    private static native float score(long handle);

    private static native byte[] state(long handle, byte[] saved);

    private static native byte[] name(long handle, int channel);

    private static native void free(long handle);

    private void print(Event event) {
        String kind = event.isCondition() ? "condition" : "anomaly";
        String name = channelName(event.channel());
        System.out.println(kind + " " + event.startRow() + " " + event.endRow() + " " + name);
    }

    private void printTimed(double[] cells) {
        for (Event event : push(Arrays.copyOfRange(cells, 1, cells.length), cells[0])) {
            String what = (long) event.startSeconds() + " " + event.incident() + " " + event.message();
            if (event.isOpen()) System.out.println("opened " + what);
        }
        System.out.println(score());
    }

    public static void main(String[] arguments) throws IOException {
        Path state = arguments.length > 1 ? Path.of(arguments[1]) : null;
        try (Machine machine = new Machine(Path.of(arguments[0]))) {
            if (state != null && Files.exists(state)) machine.restore(state);
            BufferedReader lines = new BufferedReader(new InputStreamReader(System.in));
            for (String line; (line = lines.readLine()) != null; ) {
                double[] row = Arrays.stream(line.split(",", -1))
                        .mapToDouble(cell -> cell.isEmpty() ? Double.NaN : Double.parseDouble(cell))
                        .toArray();
                if (state != null) machine.printTimed(row);
                else for (Event event : machine.push(row)) if (!event.isOpen()) machine.print(event);
            }
            if (state != null) machine.save(state);
            else for (Event event : machine.openEvents()) machine.print(event);
        }
    }
}
