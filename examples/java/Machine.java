import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Arrays;

/** One machine's stream, through machine_jni.c. Usage: java Machine MODEL_BIN &lt; rows.csv */
public final class Machine implements AutoCloseable {
    static {
        System.loadLibrary("machine_jni");
    }

    public record Event(boolean isCondition, boolean isOpen, long startRow, long endRow, int channel) {}

    private long handle;

    public Machine(Path model) throws IOException {
        handle = open(Files.readAllBytes(model));
    }

    /** The events that this row opens or closes. NaN is a missing value. */
    public synchronized Event[] push(double[] row) {
        return push(handle, row);
    }

    public synchronized Event[] openEvents() {
        return push(handle, null);
    }

    public synchronized String channelName(int channel) {
        return new String(name(handle, channel), java.nio.charset.StandardCharsets.UTF_8);
    }

    @Override
    public synchronized void close() {
        free(handle);
        handle = 0;
    }

    private static native long open(byte[] model);

    private static native Event[] push(long handle, double[] row);

    private static native byte[] name(long handle, int channel);

    private static native void free(long handle);

    private void print(Event event) {
        String kind = event.isCondition() ? "condition" : "anomaly";
        String name = channelName(event.channel());
        System.out.println(kind + " " + event.startRow() + " " + event.endRow() + " " + name);
    }

    public static void main(String[] arguments) throws IOException {
        try (Machine machine = new Machine(Path.of(arguments[0]))) {
            BufferedReader lines = new BufferedReader(new InputStreamReader(System.in));
            for (String line; (line = lines.readLine()) != null; ) {
                double[] row = Arrays.stream(line.split(",", -1))
                        .mapToDouble(cell -> cell.isEmpty() ? Double.NaN : Double.parseDouble(cell))
                        .toArray();
                for (Event event : machine.push(row)) {
                    if (!event.isOpen()) machine.print(event);
                }
            }
            for (Event event : machine.openEvents()) machine.print(event);
        }
    }
}
